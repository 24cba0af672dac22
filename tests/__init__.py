"""Tests, with oracles and generators of pairs that share no code with the package."""
