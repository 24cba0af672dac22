"""A user's program for ``mypy --strict``, which ``make lint`` runs.

Strict mode reports an ``Any`` returned from a typed function, and an unused
``type: ignore``. So each line here fails if a result loses its type.
"""

import numpy as np
from numpy.typing import NDArray

import stiefel_canonical as sc

Frames = NDArray[np.float64]


def compute_log(manifold: sc.CanonicalStiefel, a: Frames, b: Frames) -> Frames:
    return manifold.log(a, b, subspace=True)


def compute_mean(manifold: sc.ComplexCanonicalStiefel, frames: dict[int, Frames]) -> Frames:
    return sc.karcher_mean(manifold, sc.align(frames.values())).point


def compute_transform(frames: list[Frames]) -> Frames:
    return sc.align(frames, "previous", return_transform=True)[1]


def pass_options_as_variables(a: Frames, name: str) -> Frames:
    manifold = sc.CanonicalStiefel(3, 2, retraction=name)
    manifold.solve_log(a, a, method=name)
    return sc.interpolate(manifold, [0, 1], sc.align(a, by=name), method=name, kernel=name)(
        0
    )


def count_entries(manifold: sc.CanonicalStiefel) -> int:
    return manifold.k * manifold.n * manifold.p


def make_differentiable(
    manifold: sc.CanonicalStiefel, curve: sc.Interpolant
) -> tuple[sc.DifferentiableGeometry, sc.DifferentiableInterpolant]:
    return sc.differentiable(manifold), sc.differentiable(curve)


def reject_results_as_strings(manifold: sc.CanonicalStiefel, a: Frames) -> list[str]:
    return [
        manifold.exp(a, a),  # type: ignore[list-item]
        manifold.dist(a, a),  # type: ignore[list-item]
        manifold.squared_dist_hessian(a, a, a),  # type: ignore[list-item]
        manifold.norm(a, a),  # type: ignore[list-item]
        manifold.random_point(),  # type: ignore[list-item]
        manifold.retraction(a, a),  # type: ignore[list-item]
        manifold.nearest_point(a),  # type: ignore[list-item]
        manifold.geodesic(a, a)(0.5),  # type: ignore[list-item]
        manifold.solve_log(a, a).lower_bound,  # type: ignore[list-item]
        sc.align(a),  # type: ignore[list-item]
        sc.geometric_median(manifold, a).point,  # type: ignore[list-item]
        sc.pairwise_distances(manifold, a),  # type: ignore[list-item]
        sc.interpolate(manifold, [0, 1], a)(0.5),  # type: ignore[list-item]
        sc.interpolate(manifold, [0, 1], a).derivative(0.5),  # type: ignore[list-item]
        sc.differentiable(manifold),  # type: ignore[list-item]
    ]
