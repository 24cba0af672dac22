"""Validation of read-only sets of frames, and compression to coordinates where faster.

Compression preserves the Gram matrix of each item, so the items are validated in
coordinates, without another pass over the rows.
"""

from typing import NamedTuple

import numpy as np

from ..._core.matrices import Array
from ..._geometry import coordinates
from ..._geometry.coordinates import AccuracyLevel, Lift, should_compress
from ..._geometry.frames import Items, OffManifoldError, compute_item_orthonormalizers
from ..._manifold.geometries import Geometry
from ..._tall_arrays import products
from ..._tall_arrays.dask_utils import is_dask_array
from ..._tall_arrays.mass import Mass
from ..._validation.arrays import Argument


class Reduction(NamedTuple):
    """In-memory frames, orthonormal up to rounding error. They may alias the input."""

    #: The geometry of the possibly compressed space that contains ``frames``.
    geometry: Geometry
    frames: Array
    others: Array | None
    #: The map from that space to the original space.
    lift: Lift
    #: The uncompressed frames, which may be a Dask array.
    source: Array
    #: The factors ``S`` in ``points = frames S``, or ``None`` if they are the identity.
    factors: Array | None

    def compute_seeded_overlaps(self) -> Array:
        """Return ``Xᴴ R`` for each ``X`` in ``source``, with one seeded random ``R``."""
        seeded_matrix = products.make_pseudorandom_like(self.source[0])
        return np.stack(products.grams(*((X, seeded_matrix) for X in self.source)))


def reduce_set(
    geometry: Geometry,
    points: Argument,
    accuracy: AccuracyLevel,
    others: Argument | None = None,
) -> Reduction:
    """Validate ``points`` and ``others``, and return them in common coordinates."""
    space = geometry.space
    points, others = space.prepare_sets(points, others)
    try:
        return _build_reduction(geometry, points, others, accuracy)
    except OffManifoldError:
        pass
    # validate_points raises for an invalid item, or orthonormalizes the bases of subspaces.
    bases = points.to_stacked()
    points = bases.with_values(geometry.validate_points(bases))
    if others is not None:
        others = others.with_values(geometry.validate_points(others.to_stacked()))
    points, others = space.prepare_sets(points, others)
    reduction = _build_reduction(geometry, points, others, accuracy)
    return reduction._replace(factors=space.gram(points.values, bases.values))


def _build_reduction(
    geometry: Geometry, points: Argument, others: Argument | None, accuracy: AccuracyLevel
) -> Reduction:
    """Return the reduction. Raise ``OffManifoldError`` if an item is not orthonormal."""
    space = geometry.space
    lift = coordinates.IDENTITY_LIFT
    U = points.values
    W = [] if others is None else others.values
    if not isinstance(W, list) and W.shape == space.shape:
        W = W[None]
    # Dask arrays are always compressed, so that only their coordinates are in memory.
    if is_dask_array(U) or should_compress(len(U) + len(W), space.shape, accuracy):
        items = [*U, *W] if len(W) else U
        compressed, lift = coordinates.compress_frames(items, [], space.mass, accuracy)
        U, W = np.split(compressed, [len(U)])
        space = space.with_row_count(compressed.shape[-2])

    U, orthonormalizer = _reorthonormalize(U, space.mass)
    factors = None if orthonormalizer is None else np.linalg.inv(orthonormalizer)
    W = _reorthonormalize(W, space.mass)[0] if len(W) else None
    return Reduction(geometry.with_space(space), U, W, lift, points.values, factors)


def _reorthonormalize(items: Items, mass: Mass | None) -> tuple[Array, Array | None]:
    """Return the orthonormal stack of ``items``, and the right factors applied to them."""
    orthonormalizer = compute_item_orthonormalizers(items, mass)
    U = np.asarray(items)
    return U if orthonormalizer is None else U @ orthonormalizer, orthonormalizer
