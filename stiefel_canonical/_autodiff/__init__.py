"""Derivatives for autograd, JAX and PyTorch: one set of rules, and a backend for each."""
