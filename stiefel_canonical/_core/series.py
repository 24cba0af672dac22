"""Power series of a stack of matrices, in about ``2 √degree`` products."""

import math

import numpy as np

from .matrices import Array


def power_series(coefficients: Array, Y: Array, Y2: Array) -> Array:
    """Return ``Σ coefficients[k] Yᵏ`` over ``k ≥ 1``.

    This is the scheme of Paterson and Stockmeyer (1973): Horner's rule in a power of ``Y``,
    with sums of the lower powers as coefficients. ``Y2`` is ``Y²``. Omitting the
    constant term preserves the relative accuracy for small ``Y``.
    """
    degree = len(coefficients) - 1
    block_size = max(round(math.sqrt(degree)), 2)
    powers = np.empty((block_size, *Y.shape), Y.dtype)
    powers[0], powers[1] = Y, Y2
    for k in range(2, block_size):
        powers[k] = powers[k - 1] @ Y
    blocks = np.zeros((math.ceil(degree / block_size), block_size))
    blocks.flat[:degree] = coefficients[1:]
    flat_sums = blocks @ powers.reshape(block_size, Y.size)
    block_sums = flat_sums.reshape(len(blocks), *Y.shape)
    total = block_sums[-1]
    for block_sum in block_sums[-2::-1]:
        total = total @ powers[-1]
        total += block_sum
    return total
