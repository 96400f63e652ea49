"""Lowering to arrays, and the engines that run a model."""
