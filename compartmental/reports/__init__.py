"""Derivations, diagrams and plots."""
