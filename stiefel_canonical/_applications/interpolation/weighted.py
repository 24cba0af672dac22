"""Interpolation of POD bases that are weighted by their singular values.

``Y = V diag(s)`` is a factor of the snapshot covariance ``Y Yᴴ``, which determines it up to
a rotation from the right (Massart and Absil, 2020). After those rotations are aligned, each
``Y`` is flattened to a point on a sphere, where any method can interpolate it. The result
is the polar factor, so a mode influences the others only in proportion to its weight.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.matrices import Array, adjoint, diagonal, identity, polar_factor, skew
from ..._errors import AccuracyWarning
from ..._geometry.coordinates import Lift
from ..._manifold.geometries import Geometry, StiefelGeometry
from ..._tall_arrays import products
from ..._tall_arrays.mass import make_block_diagonal
from ..._validation.arrays import Argument
from ..._validation.manifold_spec import ManifoldSpec
from ..alignment.matching import Matching, find_tied_columns
from ..common.nodes import Nodes
from ..common.pod_weights import compute_singular_vectors
from ..common.warning_messages import append_sample_pairs
from .evaluation.evaluators import FitData, FitResult, LiftedEvaluator, PolarEvaluator
from .gauge.procrustes import fix_gauge_in_place, rotate_in_place
from .methods import FitOptions, MethodSpec
from .sampling.edges import Edges
from .sampling.samples import Samples, copy_samples

#: Tolerance for ties between central nodes, and for the test that bases are aligned.
_TOLERANCE = 1e-9
#: A mode is reversed if the rotations increase the distance of two neighbors, in
#: quadrature, by more than both that distance and this value, which corresponds to a mode
#: with 1% of the norm.
_MIN_REVERSAL = 0.02


def make_weighted_bases(
    geometry: Geometry, points: Argument, s: Array | None, nodes: Nodes, roots: list[int]
) -> Samples:
    """Return a copy of ``points`` with the columns sorted and scaled by their weights.

    If the singular values ``s`` are None, ``points`` are already weighted.
    """
    points, weights = compute_singular_vectors(geometry.space, points, s)
    samples = copy_samples(geometry, points, None, nodes)
    weights = weights[nodes.order]
    order = np.argsort(-weights, axis=-1)
    permutation = adjoint(identity(weights.shape[-1])[order]).astype(samples.points.dtype)
    weights = np.take_along_axis(weights, order, axis=-1)
    T = permutation * weights[..., None, :]
    for i in roots:  # The gauge may start here, so a seeded matrix determines the signs.
        basis = samples.get_full_arrays()[0][i]
        overlap = products.gram(basis, products.make_pseudorandom_like(basis))
        matching = Matching("sign", find_tied_columns(weights[i]))
        T[i] = T[i] @ matching.find_transform(adjoint(permutation[i]) @ overlap)

    products.transform_in_place(samples.points, T)
    dask_arrays = None
    if samples.dask_arrays is not None:
        dask_arrays = products.multiply_add(samples.dask_arrays[0], T), None
    return replace(samples, dask_arrays=dask_arrays, is_weighted=True)


def fit_weighted(spec: MethodSpec, data: FitData, options: FitOptions) -> FitResult:
    """Fix the gauge of weighted samples, and fit the method ``spec`` on the sphere."""
    nodes, axes, samples, edges = data.nodes, data.axes, data.samples, data.edges
    if spec.in_tangent_space:
        rotations = rotate_to_center(samples, data.roots or find_central_samples(nodes))
        warnings = _check_reversals(nodes, edges, rotations)
    else:
        gauge, warnings = fix_gauge_in_place(data, affects_subspaces=True)
        if gauge.is_reflected.any():
            axes, bases = gauge.double_reflecting_periods(axes, samples.points)
            samples = replace(samples, points=bases)
            edges = Edges.from_nodes(nodes, axes, samples)
    # The methods on the sphere use only ``is_jump`` of the edges' measurements.
    data = data._replace(axes=axes, samples=flatten_bases(samples), edges=edges)
    evaluator, fit_warnings = spec.fit(data, options)
    unflatten = partial(unflatten_bases, p=samples.points.shape[-1])
    unflattened = LiftedEvaluator(evaluator, Lift(unflatten, unflatten))
    return PolarEvaluator(unflattened, samples.geometry.mass), warnings + fit_warnings


def _check_reversals(nodes: Nodes, edges: Edges, rotations: Array) -> list[UserWarning]:
    """Return a warning if the ``rotations`` toward the center reverse a mode.

    A mode that rotates more than π/2 from the center changes sign between two neighbors.
    """
    overlaps = adjoint(rotations[edges.second]) @ edges.overlap @ rotations[edges.first]
    nuclear_norms = np.linalg.svdvals(overlaps).sum(axis=-1)
    excess = 2 * (nuclear_norms - diagonal(overlaps).real.sum(axis=-1))
    excess *= excess > np.maximum(2 - 2 * nuclear_norms, _MIN_REVERSAL**2)
    excess = excess.reshape(len(overlaps), -1).max(axis=1)
    if not excess.any():
        return []
    ranking = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)]
    first, second = nodes.order[edges.first[ranking]], nodes.order[edges.second[ranking]]
    fraction = np.sqrt(excess.max()) / 2
    message = (
        "The samples are too spread for one tangent space: a mode rotates so far from the "
        f"central sample that it is reversed between points[{first[0]}] and "
        f"points[{second[0]}], so values can have an error of about {fraction:.0%} of the "
        "norm. Use a smaller region, or method='spline' for one parameter or a grid."
    )
    return [append_sample_pairs(AccuracyWarning(message), first, second)]


def rotate_to_center(samples: Samples, centers: list[int]) -> Array:
    """Rotate the bases toward the best-overlapping center, and return the rotations."""
    bases, gram = samples.points, samples.geometry.space.gram
    overlaps = (gram(bases, bases[i]) for i in centers)
    overlap = max(overlaps, key=lambda X: round(np.linalg.norm(X) / _TOLERANCE))
    rotations = polar_factor(overlap)
    rotate_in_place([bases], rotations)
    return rotations


def flatten_bases(samples: Samples) -> Samples:
    """Concatenate the columns of each weighted basis into a point on a sphere."""
    space = samples.geometry.space
    *factors, n, p = space.shape
    mass = make_block_diagonal(space.mass, p)
    sphere = ManifoldSpec((*factors, n * p, 1), space.dtype, mass)
    vectors = samples.points.mT.reshape(-1, *sphere.shape)
    return Samples(StiefelGeometry(sphere), vectors, is_weighted=True)


def unflatten_bases(vectors: Array, p: int) -> Array:
    """Return points of the sphere, or its tangent vectors, as matrices of ``p`` columns."""
    return vectors.reshape(*vectors.shape[:-2], p, -1).mT


def find_central_samples(nodes: Nodes) -> list[int]:
    """Return the indices of the nodes nearest to the centroid, in lexicographic order."""
    scaled = nodes.scale_to_unit_cube(nodes.parameters_2d)
    distances = np.linalg.norm(scaled - scaled.mean(axis=0), axis=1)
    centers = np.flatnonzero(distances <= distances.min() + _TOLERANCE)
    return centers[np.lexsort(scaled[centers].T[::-1])].tolist()


def recover_centers(space: ManifoldSpec, bases: Array, nodes: Nodes) -> list[int]:
    """Return the center that pickled ``bases`` are aligned with, or else all candidates."""
    centers = find_central_samples(nodes)
    for i in centers if len(centers) > 1 else []:
        if np.abs(skew(space.gram(bases, bases[nodes.order[i]]))).max() < _TOLERANCE:
            return [i]
    return centers
