"""Karcher means, geometric medians and pairwise distance matrices."""
