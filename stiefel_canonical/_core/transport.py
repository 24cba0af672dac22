"""The equation of parallel transport, in coordinates that move with the geodesic."""

import math

import numpy as np

from .matrices import EPS, Array, frobenius_norm, skew

#: Bound on the operator's norm over one step. Longer steps would lose digits to
#: cancellation in the series.
_STEP_NORM = 2.0


def integrate_transport(L: Array, X: Array, p: int) -> Array:
    """Solve ``X' = −½ [L, X]``, with the lower right block dropped, from 0 to 1.

    Both arguments have the form ``[[A, −Bᴴ], [B, 0]]`` with ``A`` of size ``p``. The
    equation is linear, so each step sums its Taylor series to machine precision.
    """
    square = L @ L
    norm = float(np.sqrt(np.sqrt(frobenius_norm(square @ square).max(initial=0))))  # ≥ ‖L‖₂
    step_count = max(math.ceil(norm / _STEP_NORM), 1)
    for _ in range(step_count):
        term = X
        order = 0
        term_bound = 1.0
        while term_bound > EPS:
            order += 1
            term_bound *= norm / (step_count * order)
            term = skew(L @ term) / -(step_count * order)
            term[..., p:, p:] = 0
            X = X + term
    return X
