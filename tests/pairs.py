"""Realistic and structured pairs of frames, for the tests and the benchmarks."""

import numpy as np

from . import oracles
from .oracles import adjoint, draw_frame, draw_gaussian, polar

NOISE_LEVELS = 10.0 ** np.arange(-14, 0)
#: The pair on which the paper's algorithm fails, at distance π/2.
CRITICAL_PAIR = (
    0.5 * np.array([[1.0, 1, 1, 1], [1, 1, -1, -1]]).T,
    0.5 * np.array([[-1.0, 1, -1, 1], [1, 1, -1, -1]]).T,
)


def add_noise(rng, W, noise_level):
    return polar(W + noise_level * draw_gaussian(rng, W.shape, np.iscomplexobj(W)))


def flip_columns(W, column_count):
    return W * np.where(np.arange(W.shape[1]) < column_count, -1, 1)


def rotate_column(rng, W, column, angle):
    """Rotate ``W[:, column]`` by ``angle`` toward a direction orthogonal to ``W``."""
    if len(W) == W.shape[1]:
        return W
    direction = draw_gaussian(rng, len(W), np.iscomplexobj(W))
    for _ in range(2):
        direction -= W @ (adjoint(W) @ direction)
    W = W.copy()
    W[:, column] *= np.cos(angle)
    W[:, column] += np.sin(angle) * direction / np.linalg.norm(direction)
    return W


def are_connected(U, W):
    is_orthogonal_group = len(U) == U.shape[1] and not np.iscomplexobj(U)
    return not is_orthogonal_group or np.linalg.det(U.T @ W) > 0


def make_structured_pairs(rng, n, p, is_complex=False):
    """Return ``(family, U, W)`` for pairs on or near the cut locus, and some others."""
    basis = draw_frame(rng, n, n, is_complex=is_complex)
    U, identity = basis[:, :p], np.eye(n, dtype=basis.dtype)
    rotation = draw_frame(rng, p, p, is_complex=is_complex)
    targets = [("identical or close", U)]
    targets += [("identical or close", add_noise(rng, U, s)) for s in (1e-12, 1e-8, 1e-4)]
    for flip_count in sorted({1, (p + 1) // 2, p}):
        targets += [("signs flipped", flip_columns(U, flip_count))]
        targets += [
            (
                "signs flipped, with noise",
                add_noise(rng, flip_columns(U, flip_count), noise_level),
            )
            for noise_level in NOISE_LEVELS
        ]
    for length in (0.1, 1.0):
        nearby = oracles.exp(U, oracles.draw_tangent(rng, U, length)) if n > 1 else U
        targets += [("nearby, one sign flipped", flip_columns(nearby, 1))]
    targets += [("columns permuted", W) for W in (U[:, ::-1], np.roll(U, 1, axis=1))]
    targets += [("one span", U @ rotation), ("one span", flip_columns(U @ rotation, 1))]
    targets += [
        ("orthogonal or shared columns", basis[:, -p:] @ T)
        for T in (rotation, identity[:p, :p])
    ]
    targets += [
        ("one column moved", rotate_column(rng, U, 0, a)) for a in (0.3, np.pi / 2, 3)
    ]
    targets += [("random", draw_frame(rng, n, p, is_complex=is_complex)) for _ in range(4)]
    if is_complex:
        phases = np.exp(2j * np.pi * rng.random(p))
        targets += [("phases", add_noise(rng, U * phases, s)) for s in (0, 1e-9, 1e-2)]
    pairs = [(family, U, W) for family, W in targets]
    pairs += [
        ("coordinate axes", identity[:, :p], identity[:, columns])
        for columns in (np.arange(n - p, n), (np.arange(p) + 1) % n, rng.permutation(n)[:p])
    ]
    return [pair for pair in pairs if are_connected(*pair[1:])]


def draw_paper_direction(rng, n, p):
    """Draw a frame and a unit tangent vector as in section 5 of Zimmermann (2017)."""
    U = np.linalg.qr(rng.random((n, p)))[0]
    Z, T = rng.random((p, p)), rng.random((n, p))
    direction = T + U @ (Z - Z.T - U.T @ T)
    return U, direction / oracles.norm(U, direction)


def compute_principal_axes(data, subset_count, p):
    """Return the unaligned leading ``p`` axes of random subsets of ``data``."""
    subsets = np.array_split(np.random.default_rng(0).permutation(data), subset_count)
    return np.array([np.linalg.svd(X - X.mean(axis=0), False)[2][:p].T for X in subsets])


def make_readme_frames(seed=0):
    """Return the three leading axes of eight batches, with the SVD's arbitrary signs."""
    batches = np.random.default_rng(seed).normal(size=(8, 200, 10)) * 0.7 ** np.arange(10)
    return np.array([np.linalg.svd(batch)[2][:3].T for batch in batches])


def make_unaligned_pairs(rng, pair_count, n, p, is_complex=False, length=0.5):
    """Return ``U``, and frames ``length`` away with permuted and negated columns."""
    U = draw_frame(rng, pair_count, n, p, is_complex=is_complex)
    W = [
        oracles.exp(X, oracles.draw_tangent(rng, X, length))[:, rng.permutation(p)]
        for X in U
    ]
    return U, W * rng.choice([-1, 1], (pair_count, 1, p))
