"""Rules for adding scattered samples to an interpolant of POD bases."""

import numpy as np
from scipy.spatial import KDTree

from stiefel_canonical import CanonicalStiefel, ComplexCanonicalStiefel, interpolate

from .curves import make_grid
from .pod_models import compute_pod, compute_pod_errors

REFINEMENT_RULES = [
    "near the max-error sample",
    "farthest in its Voronoi cell",
    "farthest overall",
]
CANDIDATES = make_grid(*2 * [np.linspace(0, 1, 41)])


def fit_rbf(model, nodes, rank=6):
    bases, singular_values = compute_pod(model, nodes, rank)
    manifold_class = ComplexCanonicalStiefel if np.iscomplexobj(bases) else CanonicalStiefel
    options = {"method": "rbf", "subspace": True, "singular_values": singular_values}
    return interpolate(manifold_class(*bases.shape[1:]), nodes, bases, **options)


def run_refinement(model, rule, rng, rank=6):
    """Add 15 samples to 16 by ``rule``, and return the maximum error and its estimate."""
    nodes = np.r_[make_grid([0, 1], [0, 1]), rng.random((12, 2))]
    for _ in range(15):
        max_error_index = fit_rbf(model, nodes, rank).leave_one_out().argmax()
        distances, nearest = KDTree(nodes).query(CANDIDATES)
        new_nodes = [
            0.97 * nodes[max_error_index] + 0.03 * rng.random(2),
            CANDIDATES[np.argmax(distances * (nearest == max_error_index))],
            CANDIDATES[distances.argmax()],
        ]
        nodes = np.vstack([nodes, new_nodes[REFINEMENT_RULES.index(rule)]])
    interpolant = fit_rbf(model, nodes, rank)
    errors = compute_pod_errors(interpolant, model, CANDIDATES[::11], rank)
    return errors.max(), interpolant.leave_one_out().max()
