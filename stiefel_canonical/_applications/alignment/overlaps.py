"""The overlaps ``Xᴴ E Y`` from which ``align`` matches columns.

The Gram matrix of each input matrix is computed in the same pass, and validates it. Nearly
orthonormal matrices are reorthonormalized. The columns of other bases are normalized.
"""

from typing import NamedTuple

import numpy as np

from ..._core import matrices
from ..._core.matrices import TINY, Array, adjoint, diagonal, identity
from ..._geometry import frames
from ..._geometry.coordinates import AccuracyLevel
from ..._manifold.geometries import GrassmannGeometry
from ..._tall_arrays.products import compute_pair_grams
from ..._validation import checks
from ..._validation.arrays import Argument
from ..._validation.checks import compute_unchecked_grams
from ..._validation.manifold_spec import ManifoldSpec
from ..common.reduction import Reduction, reduce_set
from ..common.trees import Tree
from .matching import Matching

#: Tied unit columns whose Gram matrix has an eigenvalue below this are one eigenvector.
_DEFECTIVE_EIGENVALUE = 1e-10
type _Index = Array | slice


class Scaling(NamedTuple):
    """The right factors that are applied to matrices before their columns are matched."""

    #: Reorthonormalizes frames, or normalizes the columns of other bases, unless ``None``.
    matrix: Array | None = None
    #: Whether the matrices are nearly orthonormal. Only then is ``matrix`` part of ``T``.
    are_frames: bool = True

    def scale_overlaps(self, overlap: Array, rows: _Index, columns: _Index) -> Array:
        """Scale ``overlap``, whose factors are the items at ``rows`` and ``columns``."""
        if self.matrix is None:
            return overlap
        return adjoint(self.matrix[rows]) @ overlap @ self.matrix[columns]


class Overlaps(NamedTuple):
    """The overlaps of the scaled points with their references."""

    values: Array
    #: The scaling of the points.
    scaling: Scaling
    #: Whether both sides are real square frames, whose determinants must then agree.
    fix_determinant: bool

    def match(self, matching: Matching, overlap: Array) -> Array:
        """Return the optimal ``T``, with the sign of ``det(overlap)`` if it is required."""
        determinant = np.linalg.det(overlap) if self.fix_determinant else None
        return matching.find_transform(overlap, determinant)


class AlignmentInput(NamedTuple):
    """The matrices to be aligned."""

    space: ManifoldSpec
    points: Argument
    #: Whether columns are weighted by their lengths, as in the Procrustes problem.
    keeps_lengths: bool

    def compute_scaling(self, argument: Argument, gram: Array | None = None) -> Scaling:
        """Validate ``argument``, the points or the reference, and return its scaling."""
        mass = self.space.mass
        gram = checks.compute_finite_gram(argument.name, argument.values, mass, gram)
        scaling = self._make_scaling(gram)
        if not scaling.are_frames and checks.needs_rank_check(gram, argument.eps):
            checks.validate_bases(argument, mass)
        return scaling

    def orthogonalize_ties(self, tied: Array) -> tuple[Array | None, Array]:
        """Return right factors that make tied columns orthogonal and equally long.

        Also return ``tied`` without the ties of defective eigenvalues, which have no basis.
        """
        gram = checks.compute_finite_gram("points", self.points.values, self.space.mass)
        if self.compute_scaling(self.points, gram).are_frames:
            return None, tied
        cosines = matrices.normalize_gram(gram)
        is_defective = np.linalg.eigvalsh(cosines * tied)[..., :1] < _DEFECTIVE_EIGENVALUE
        tied = np.where(is_defective[..., None], identity(gram.shape[-1]) > 0, tied)
        squares = diagonal(gram).real[..., None]
        scales = np.sqrt(tied @ squares / tied.sum(axis=-1, keepdims=True) / squares)
        return scales * matrices.compute_inverse_sqrt(cosines * tied) * tied, tied

    def compute_overlaps(self, reference: Argument) -> Overlaps:
        """Return ``pointsᴴ reference``, in one pass."""
        U = self.points.values
        W = reference.values
        UU, WW, UW = compute_unchecked_grams((U, U), (W, W), (U, W), mass=self.space.mass)
        scaling = self.compute_scaling(self.points, UU)
        reference_scaling = self.compute_scaling(reference, WW)
        if scaling.matrix is not None:
            UW = adjoint(scaling.matrix) @ UW
        if reference_scaling.matrix is not None:
            UW = UW @ reference_scaling.matrix
        is_square = W.shape[-1] == U.shape[-1]
        is_oriented = reference_scaling.are_frames and self._has_orientation(scaling)
        return Overlaps(UW, scaling, fix_determinant=is_square and is_oriented)

    def compute_sweep_overlaps(self) -> Overlaps:
        """Return ``points[i]ᴴ points[i − 1]``, in one pass."""
        U = self.points.values
        UU, values = compute_unchecked_grams((U, U), (U[1:], U[:-1]), mass=self.space.mass)
        scaling = self.compute_scaling(self.points, UU)
        values = scaling.scale_overlaps(values, slice(1, None), slice(None, -1))
        return Overlaps(values, scaling, self._has_orientation(scaling))

    def compute_tree_overlaps(self, tree: Tree, scaling: Scaling | None = None) -> Overlaps:
        """Return ``points[child]ᴴ points[parent]`` for each edge of ``tree``."""
        scaling = scaling or self.compute_scaling(self.points)
        endpoints = tree.children, tree.parents
        values = compute_pair_grams(self.points.values, *endpoints, self.space.mass)
        values = scaling.scale_overlaps(values, *endpoints)
        return Overlaps(values, scaling, self._has_orientation(scaling))

    def to_coordinates(self) -> tuple[Reduction, Array, Scaling]:
        """Return a reduction of ``points``, their scaled coordinates, and the scaling.

        The coordinates have the same overlaps, but fewer rows if that is faster.
        """
        points = self.points.values
        *batch_shape, n, p = points.shape
        if points.ndim > 4:
            points = points.reshape(len(points), -1, n, p)
        space = self.space._replace(shape=points.shape[1:])
        argument = self.points.with_values(points)
        reduction = reduce_set(GrassmannGeometry(space), argument, AccuracyLevel.OVERLAPS)
        reduced = reduction.frames.reshape(*batch_shape, -1, p)
        if reduction.factors is None:
            return reduction, reduced, Scaling()
        S = reduction.factors.reshape(*batch_shape, p, p)
        scaling = self._make_scaling(adjoint(S) @ S)
        if not scaling.are_frames and scaling.matrix is not None:
            reduced = reduced @ (S @ scaling.matrix)
        return reduction, reduced, scaling

    def _has_orientation(self, scaling: Scaling) -> bool:
        return scaling.are_frames and self.space.has_two_components

    def _make_scaling(self, gram: Array) -> Scaling:
        if frames.is_frame_gram(gram).all():
            return Scaling(frames.compute_orthonormalizer(gram, strict=False))
        lengths = np.sqrt(diagonal(gram).real)[..., None] + TINY
        if self.keeps_lengths:
            lengths = np.full_like(lengths, lengths.max())
        return Scaling(identity(gram.shape[-1]) / lengths, are_frames=False)
