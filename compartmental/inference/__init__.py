"""Case data, likelihoods, optimisation and intervals."""
