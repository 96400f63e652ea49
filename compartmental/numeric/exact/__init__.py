"""The exact distribution of an outbreak's final size, from the lumped Markov chain."""
