"""Input pairs and curves for the benchmarks, and the errors of their logarithms."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tests.pairs import draw_paper_direction, flip_columns

PAIR_DISTANCES = {"0.44π": 0.44 * np.pi, "0.89π": 0.89 * np.pi, "random": None}


def exp(U, X):
    """The exponential of Edelman, Arias and Smith, computed without n×n matrices."""
    A = U.T @ X
    Q, B = scipy.linalg.qr(X - U @ A, mode="economic", overwrite_a=True)
    V = scipy.linalg.expm(np.block([[A, -B.T], [B, 0 * A]]))
    return U @ V[: len(A), : len(A)] + Q @ V[len(A) :, : len(A)]


def spectral_norm(E):
    """Compute ‖E‖₂ from the Gram matrix, which avoids the SVD of a tall ``E``."""
    return np.sqrt(np.linalg.norm(E.T @ E, 2))


class Pair(NamedTuple):
    U: np.ndarray
    W: np.ndarray
    #: The tangent vector from which W was computed, or None.
    exact_log: np.ndarray | None

    def compute_error(self, X):
        """Return ‖X − exact_log‖₂, or ‖exp(U, X) − W‖₂ if ``exact_log`` is None."""
        E = exp(self.U, X) - self.W if self.exact_log is None else X - self.exact_log
        return spectral_norm(E)


def make_geodesic_pair(U, direction, length):
    return Pair(U, exp(U, length * direction), length * direction)


def make_pair(rng, n, p, kind):
    if kind == "sign flipped":
        U, W, _ = make_pair(rng, n, p, "0.44π")
        return Pair(U, flip_columns(W, 1), None)
    if PAIR_DISTANCES[kind] is None:
        U, W = (np.linalg.qr(rng.standard_normal((n, p)))[0] for _ in range(2))
        # The column signs from LAPACK's QR are not uniformly distributed.
        return Pair(U, W * rng.choice([-1, 1], p), None)
    return make_geodesic_pair(*draw_paper_direction(rng, n, p), PAIR_DISTANCES[kind])


def make_pairs(pair_count, n, p, kind):
    rng = np.random.default_rng(0)
    return [make_pair(rng, n, p, kind) for _ in range(pair_count)]


def stack_pairs(pairs):
    return np.stack([pair.U for pair in pairs]), np.stack([pair.W for pair in pairs])


def compute_max_error(pairs, logs):
    return max(pair.compute_error(X) for pair, X in zip(pairs, logs, strict=True))


def make_smooth_curve(n, p):
    """Return a smooth curve of frames whose snapshots have high rank."""
    x, centers = np.linspace(0, 1, n)[:, None], (np.arange(p) + 0.5) / p

    def evaluate_curve(t):
        if np.ndim(t):
            return np.stack([evaluate_curve(value) for value in t])
        lorentzians = 1 / (1 + ((x - centers) * p * (4 - np.sin(t)) - np.sin(0.7 * t)) ** 2)
        eigenvalues, eigenvectors = np.linalg.eigh(lorentzians.T @ lorentzians)
        return lorentzians @ ((eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T)

    return evaluate_curve
