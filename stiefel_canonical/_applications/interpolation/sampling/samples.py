"""The samples of an interpolant: a private copy of the points, in node order."""

from dataclasses import dataclass

import numpy as np

from ...._core.matrices import Array, scale_stack
from ...._geometry.coordinates import IDENTITY_LIFT, AccuracyLevel, Lift, compress_frames
from ...._geometry.frames import OffManifoldError, compute_item_orthonormalizers
from ...._manifold.geometries import Geometry
from ...._tall_arrays import products
from ...._tall_arrays.columns import Stack, make_packed_copy
from ...._tall_arrays.dask_utils import is_dask_array
from ...._validation import checks
from ...._validation.arrays import Argument
from ...common.nodes import Nodes

_VELOCITY_HINT = (
    "If the points were aligned, transform the velocities too: compute aligned, T = "
    "align(points, ..., return_transform=True), and pass velocities @ T. If T contains "
    "phases or rotations, which vary with the parameter, pass no velocities. If the normal "
    "part is only noise, remove it with the manifold's projection."
)


@dataclass(frozen=True)
class Samples:
    """In-memory frames, orthonormal to machine precision. A gauge rotates them in place."""

    #: The geometry of the space that contains ``points``.
    geometry: Geometry
    points: Array
    velocities: Array | None = None
    #: The map from that space to the input space.
    lift: Lift = IDENTITY_LIFT
    #: The original Dask arrays, if ``points`` and ``velocities`` are their coordinates.
    dask_arrays: tuple[Array, Array | None] | None = None
    #: Whether ``points`` are matrices ``V diag(s)`` of norm 1, instead of frames. They may
    #: be rotated from the right, or flattened to points on a sphere.
    is_weighted: bool = False

    def get_full_arrays(self) -> tuple[Array, Array | None]:
        """Return the points and the velocities in the input space."""
        return self.dask_arrays or (self.points, self.velocities)


def copy_samples(
    geometry: Geometry, points: Argument, velocities: Argument | None, nodes: Nodes
) -> Samples:
    """Return a validated copy. Dask arrays are loaded into memory only as coordinates."""
    space = geometry.space
    velocities = None if velocities is None else velocities.to_stacked()
    points, velocities = space.prepare_sets(points, velocities)
    try:
        return _copy_frames(geometry, points, velocities, nodes)
    except OffManifoldError:
        pass
    # Validation reports the invalid item, or orthonormalizes the bases of subspaces.
    bases = points.to_stacked()
    points = bases.with_values(geometry.validate_points(bases))
    if velocities is not None:
        checks.compute_finite_gram(velocities.name, velocities.values, space.mass)
        if geometry.is_quotient:  # Make the velocities horizontal at the polar factors.
            U = points.values
            X = velocities.values
            S, UX = products.grams((U, bases.values), (U, X), mass=space.mass)
            inverse = np.linalg.inv(S)
            horizontal = products.multiply_add(X, inverse, U, -UX @ inverse)
            velocities = velocities.with_values(horizontal)
    points, velocities = space.prepare_sets(points, velocities)
    return _copy_frames(geometry, points, velocities, nodes)


def _copy_frames(
    geometry: Geometry, points: Argument, velocities: Argument | None, nodes: Nodes
) -> Samples:
    """Return sorted copies, or raise ``OffManifoldError`` if ``points`` are not frames."""
    order = nodes.order
    U = points.values
    X = None if velocities is None else velocities.values
    lift = IDENTITY_LIFT
    dask_arrays = None
    if is_dask_array(U):
        dask_arrays = U[order], None if X is None else X[order]
        steps: Stack = [] if X is None else scale_stack(nodes.compute_spacing(), X)
        reduced, lift = compress_frames(U, steps, geometry.mass, AccuracyLevel.GEODESICS)
        geometry = geometry.with_space(geometry.space.with_row_count(reduced.shape[-2]))
        U, reduced_steps = np.split(reduced, [len(U)])
        X = None if X is None else scale_stack(1 / nodes.compute_spacing(), reduced_steps)

    correction = compute_item_orthonormalizers(U, geometry.mass)
    if X is not None:
        _check_steps(geometry, U, scale_stack(nodes.compute_spacing(), X))
        X = make_packed_copy(X, order)
    U = make_packed_copy(U, order)
    if correction is not None:
        products.transform_in_place(U, correction[order])
        if geometry.is_quotient and X is not None:
            products.transform_in_place(X, correction[order])
    return Samples(geometry, U, X, lift, dask_arrays)


def _check_steps(geometry: Geometry, U: Array | list[Array], steps: Array) -> None:
    mass = geometry.mass
    if geometry.is_quotient:  # A basis may also move within its span.
        checks.compute_finite_gram("velocities", steps, mass)
    else:
        checks.check_tangent("velocities", np.asarray(U), steps, mass, _VELOCITY_HINT)
