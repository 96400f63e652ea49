"""The disease-free equilibrium, F and V, hypotheses A1-A5 and R0. Nothing here imports JAX."""
