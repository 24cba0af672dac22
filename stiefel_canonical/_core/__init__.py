"""Algorithms on small matrices: rotations, and Zimmermann's iteration.

Their sizes depend only on the column count ``p``, never on the row count ``n``.
A *stack* is an array of matrices along leading axes. A *flat* stack has one such axis.
"""
