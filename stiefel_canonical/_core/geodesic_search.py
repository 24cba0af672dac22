"""The search for the shortest geodesic from ``[I; 0]`` to ``[M; N]``."""

from typing import NamedTuple

import numpy as np

from .certificates import compute_distance_bounds, is_convex_minimum, is_trivially_shortest
from .initial_completion import build_procrustes_completion, rotate_completion
from .iteration import Iterates, LogOptions, ResidualHistory, run_iteration
from .matrices import Array, make_seeded_skew
from .rotation_exp import cayley, exp_skew
from .steps import InvariantPlanes, compute_escape_step

#: A geodesic must be shorter by this fraction of ``f`` to replace another.
_MIN_IMPROVEMENT = 1e-12
#: Each saddle escape breaks one symmetry of the pair. No test needs more than two.
_MAX_ESCAPES = 4


class GeodesicSolution(NamedTuple):
    """The shortest iterates found, whose ``L = [[A, −Bᴴ], [B, ≈0]]`` generate geodesics."""

    iterates: Iterates
    p: int
    history: ResidualHistory

    def compute_bounds(self) -> tuple[Array, Array]:
        """Return a mask of the geodesics proved shortest, and lower distance bounds."""
        return compute_distance_bounds(self.iterates, self.p)

    def collect_residuals(self) -> Array:
        """Return an object array that contains each pair's sequence of residuals."""
        indices, values = map(np.concatenate, zip(*self.history, strict=True))
        ends = np.cumsum(np.bincount(indices))[:-1]
        sequences = np.split(values[np.argsort(indices, kind="stable")], ends)
        return np.fromiter(sequences, object, len(sequences))


def find_shortest_geodesic(
    M: Array, N: Array, options: LogOptions, first_solution: GeodesicSolution | None = None
) -> GeodesicSolution:
    """Iterate from the Procrustes completion, escape saddle points, and try other starts.

    ``first_solution`` is the first start's result, if precomputed. It is updated in place.
    """
    q, p = N.shape[1:]
    start = build_procrustes_completion(M, N)
    if first_solution is None:
        V = start.copy() if options.starts > 1 else start
        best, history = run_iteration(V, p, options)
    else:
        best, history = first_solution.iterates, first_solution.history
    proved = best.converged & is_trivially_shortest(best, p)

    def restart_from(V: Array, indices: Array) -> Array:
        """Iterate from ``V``, update ``best``, and return the ``indices`` that improved."""
        candidate, new_history = run_iteration(V, p, options)
        history.extend((indices[active], residual) for active, residual in new_history)
        shorter = candidate.objective < best.objective[indices] * (1 - _MIN_IMPROVEMENT)
        improved = candidate.converged & (shorter | ~best.converged[indices])
        indices = indices[improved]
        candidate = candidate.take(improved)
        best.put(indices, candidate)
        proved[indices] = is_trivially_shortest(candidate, p)
        return indices

    def escape_saddles(indices: Array) -> None:
        for _ in range(_MAX_ESCAPES):
            indices = indices[(best.converged & ~proved)[indices]]
            if not len(indices):
                return
            planes = InvariantPlanes.from_generator(best.L[indices])
            proved[indices] = is_convex = is_convex_minimum(planes, p)
            if options.use_zimmermann_step or is_convex.all():
                return
            if is_convex.any():
                indices = indices[~is_convex]
                planes = planes.take(~is_convex)
            X, is_saddle = compute_escape_step(planes, p)
            indices = indices[is_saddle]
            if len(indices):
                escaped = rotate_completion(best.V[indices], cayley(X[is_saddle]))
                indices = restart_from(escaped, indices)

    for seed in range(options.starts):
        if proved.all():
            break
        indices = np.flatnonzero(~proved)
        if seed:
            rotation = exp_skew(2 * make_seeded_skew(q, M.dtype, seed), q)
            indices = restart_from(rotate_completion(start[indices], rotation), indices)
        escape_saddles(indices)
    return GeodesicSolution(best, p, history)
