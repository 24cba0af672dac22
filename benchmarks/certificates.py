"""Counts of geodesics certified as shortest, and the distance bounds of the others."""

import numpy as np
from sklearn.datasets import load_digits

from stiefel_canonical import CanonicalStiefel, ComplexCanonicalStiefel, align
from tests import oracles
from tests.pairs import make_readme_frames, make_unaligned_pairs

from .measurement import check_error


def make_digit_pairs(p, subset_count=8):
    """Return all pairs of aligned principal axes of subsets of the digits data."""
    images = np.random.default_rng(0).permutation(load_digits().data)
    subsets = [
        subset - subset.mean(axis=0) for subset in np.array_split(images, subset_count)
    ]
    axes = align(
        [np.linalg.svd(subset, full_matrices=False)[2][:p].T for subset in subsets]
    )
    return axes[np.array(np.triu_indices(subset_count, 1))]


def generate_cases():
    rng = np.random.default_rng(0)
    for p in (5, 10, 20):
        yield f"aligned axes of the digits, St(64, {p})", make_digit_pairs(p)
    for is_complex in (False, True):
        U = oracles.draw_frame(rng, 30, 100, 10, is_complex=is_complex)
        W = np.stack([oracles.exp(X, oracles.draw_tangent(rng, X, 3)) for X in U])
        yield f"steps of length 3, {'complex ' * is_complex}St(100, 10)", (U, W)
    for n, p in [(10, 2), (30, 4), (100, 10)]:
        yield f"random, St({n}, {p})", oracles.draw_frame(rng, 2, 100, n, p)
    for n, p in [(6, 3), (10, 8)]:
        yield (
            f"random, St({n}, {p})",
            oracles.draw_frame(np.random.default_rng(0), 2, 100, n, p),
        )
    yield (
        "the README's frames before `align`",
        make_readme_frames()[np.array(np.triu_indices(8, 1))],
    )
    for n, p in [(10, 2), (30, 4), (100, 10)]:
        yield (
            f"steps of 0.5, shuffled and flipped, St({n}, {p})",
            make_unaligned_pairs(rng, 100, n, p),
        )


def benchmark_certificates():
    for name, (U, W) in generate_cases():
        manifold_class = ComplexCanonicalStiefel if np.iscomplexobj(U) else CanonicalStiefel
        result, multistart_result = (
            manifold_class(*U.shape[1:]).solve_log(U, W, starts=s) for s in (1, 6)
        )
        check_error((result.lower_bound - multistart_result.distance).max(), 1e-11)
        relative_gaps = (1 - result.lower_bound / result.distance)[~result.is_shortest]
        yield {
            "pairs": name,
            "certified": f"{result.is_shortest.sum()} of {len(U)}",
            "median relative gap if uncertified": f"{np.median(relative_gaps):.1%}"
            if len(relative_gaps)
            else "",
            "max relative gap": f"{relative_gaps.max():.1%}" if len(relative_gaps) else "",
        }
