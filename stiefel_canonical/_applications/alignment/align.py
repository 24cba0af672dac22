"""``align``: removal of the sign, order or basis ambiguity of a decomposition."""

from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core.matrices import Array
from ..._errors import warn
from ..._tall_arrays import products
from ..._validation import xarray_dims
from ..._validation.infer_space import validate_align_inputs, validate_eigenvalues
from ..._validation.options import check_bool, check_choice
from ..._validation.parameters import validate_parameters
from ..common.trees import Tree
from ..common.warning_messages import make_swap_warning
from . import propagation
from .consensus import align_to_consensus
from .matching import Matching, find_tied_columns
from .overlaps import AlignmentInput, Scaling

#: ``T`` for each frame, and the ``Scaling`` that was applied before matching.
type _Match = tuple[Array, Scaling]


@overload
def align(
    points: ArrayLike | Iterable[ArrayLike],
    reference: ArrayLike | None = None,
    *,
    by: Literal["sign", "order", "rotation"] | str = "order",
    mass: Any = None,
    eigenvalues: ArrayLike | Iterable[ArrayLike] | None = None,
    parameters: ArrayLike | Iterable[ArrayLike] | None = None,
    return_transform: Literal[False] = False,
) -> NDArray[Any]: ...
@overload
def align(
    points: ArrayLike | Iterable[ArrayLike],
    reference: ArrayLike | None = None,
    *,
    by: Literal["sign", "order", "rotation"] | str = "order",
    mass: Any = None,
    eigenvalues: ArrayLike | Iterable[ArrayLike] | None = None,
    parameters: ArrayLike | Iterable[ArrayLike] | None = None,
    return_transform: Literal[True],
) -> tuple[NDArray[Any], NDArray[Any]]: ...
def align(
    points: ArrayLike | Iterable[ArrayLike],
    reference: ArrayLike | None = None,
    *,
    by: Literal["sign", "order", "rotation"] | str = "order",
    mass: Any = None,
    eigenvalues: ArrayLike | Iterable[ArrayLike] | None = None,
    parameters: ArrayLike | Iterable[ArrayLike] | None = None,
    return_transform: bool = False,
) -> NDArray[Any] | tuple[NDArray[Any], NDArray[Any]]:
    """Remove the sign, order or basis ambiguity of frames from an SVD or ``eigh``.

    Each frame ``X`` is replaced by the ``X T`` that is nearest to ``reference`` in the
    Frobenius norm. Real square frames all get the determinant of ``reference``.

    The columns need only be linearly independent. If they are not orthonormal, signs and
    order are computed from the normalized columns. A change of sign or order preserves
    their lengths and angles. Columns with tied eigenvalues are made orthogonal, and mixed.

    Args:
        points: ``N`` frames as a sequence or an array ``(N, n, p)`` or ``(N, k, n, p)``, or
            one frame ``(n, p)`` if ``reference`` is a frame. Real or complex.
        reference: A frame, or a stack that broadcasts against ``points``. If it has
            ``r < p`` columns, the ``r`` matching modes are selected. ``"previous"`` aligns
            each frame to its aligned predecessor, for a parameter sweep. The default is a
            consensus of the frames along the first axis, which keeps the signs and order
            of the majority, and averages phases and rotations. The order of ``points``
            matters only in a tie, and then by one transform common to all frames.
        by: The admissible ``T``. ``"sign"`` flips columns, or changes their phases if
            complex. ``"order"`` also permutes them. ``"rotation"`` allows any orthogonal
            or unitary matrix, which preserves the span but mixes eigenvectors.
        mass: The weights or the matrix ``E`` for which ``Xᴴ E X = I``.
        eigenvalues: One row of ``p`` real or complex values for each frame. Columns whose
            values agree to a relative 1e-6, or to 1e-12 of the row's maximum, are also
            rotated among themselves. If both ``eigenvalues`` and ``points`` are below
            double precision, 3e-5 replaces 1e-12. So for an SVD in float32 pass ``s``,
            not ``s**2``.
        parameters: The parameter values of the ``N`` frames, of shape ``(N,)`` or
            ``(N, d)``: on a grid or scattered, in any order and units. Each frame is then
            aligned to an aligned neighbor instead of a reference, and
            ``reference="previous"`` is ignored.
        return_transform: Whether to also return ``T``, to transform per-column data.

    Returns:
        A new array ``aligned``, shaped like ``points`` but with the reference's columns.
        With ``return_transform``, also ``T`` with ``aligned = points @ T``.

    Raises:
        ValueError: If columns are linearly dependent or not finite, or shapes do not match.

    Warns:
        AlignmentWarning: If columns are swapped although ``eigenvalues`` stay separated.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import align
        >>> frame = np.eye(3, 2)
        >>> swapped = frame[:, ::-1] * [1, -1]
        >>> np.array_equal(align([swapped, frame, frame]), [frame, frame, frame])
        True
        >>> aligned, T = align(swapped, frame, return_transform=True)
        >>> np.array([7.0, 5.0])[abs(T).argmax(axis=0)]  # Permute the eigenvalues too.
        array([5., 7.])
    """
    check_choice("by", by, ("sign", "order", "rotation"))
    return_transform = check_bool("return_transform", return_transform)
    is_sweep = isinstance(reference, str)
    if is_sweep:
        check_choice("reference", reference, ("previous",))
        reference = None
    elif reference is not None and parameters is not None:
        raise ValueError(
            "reference and parameters are mutually exclusive: with parameters, each frame "
            "is aligned to a neighbor. Pass only one of them."
        )
    eigenvalues = xarray_dims.transpose_like(points, eigenvalues)
    parameters = xarray_dims.move_sample_dim_first(points, parameters)
    points, reference = xarray_dims.broadcast_by_name(points, reference)
    space, argument, target = validate_align_inputs(points, reference, mass)
    points = argument.values
    if eigenvalues is not None and by == "rotation":
        raise ValueError(
            "eigenvalues requires by='sign' or by='order', got by='rotation', which mixes "
            "all columns. Pass by='order', which rotates only those with equal eigenvalues."
        )
    tied = None
    if eigenvalues is not None:
        spectrum = validate_eigenvalues(eigenvalues, points)
        eigenvalues = spectrum.values
        tied = find_tied_columns(spectrum.values, spectrum.eps, argument.eps)
        tied = tied if tied.sum() > eigenvalues.size else None
    if target is not None and by == "sign" and target.values.shape[-1] < points.shape[-1]:
        raise ValueError(
            f"reference has fewer columns ({target.values.shape[-1]}) than points "
            f"({points.shape[-1]}), but by='sign' cannot select modes. Pass by='order'."
        )

    bases = AlignmentInput(space, argument, keeps_lengths=by == "rotation")
    factors = None
    if tied is not None:
        factors, tied = bases.orthogonalize_ties(tied)
    if factors is not None:
        bases = bases._replace(points=argument.with_values(points @ factors))
    matching = Matching(by, tied)
    if target is not None:
        overlaps = bases.compute_overlaps(target)
        T = overlaps.match(matching, overlaps.values)
        scaling = overlaps.scaling
    elif is_sweep or parameters is not None:
        T, scaling = _match_neighbors(bases, matching, eigenvalues, parameters)
    else:
        T, scaling = _match_consensus(bases, matching, eigenvalues)
    if scaling.are_frames and scaling.matrix is not None:
        T = scaling.matrix @ T
    if factors is not None:
        T = factors @ T
    T = T.astype(space.dtype)
    aligned = products.multiply_add(points, T)
    return (aligned, T) if return_transform else aligned


def _match_consensus(bases: AlignmentInput, matching: Matching, eigenvalues: Any) -> _Match:
    reduction, reduced, scaling = bases.to_coordinates()
    T = align_to_consensus(reduction, reduced, matching, are_frames=scaling.are_frames)
    if eigenvalues is not None and matching.by == "order":
        values = _transform_eigenvalues(eigenvalues, T)
        space = reduction.geometry.space
        swaps = propagation.find_consensus_swaps(space, reduced @ T, values)
        if swaps.any():
            hint = "Pass reference='previous' for a sequence, and else by='sign'."
            warn(make_swap_warning(0, int(swaps.argmax()), hint))
    return T, scaling


def _match_neighbors(
    bases: AlignmentInput, matching: Matching, eigenvalues: Any, parameters: Any
) -> _Match:
    """Align along a tree of ``parameters``, or along the sweep if they are ``None``."""
    count = len(bases.points.values)
    tied = matching.tied
    if parameters is not None:
        parameters = validate_parameters(parameters, count)
        # Eigenvectors of repeated eigenvalues are arbitrary, so penalize them as parents.
        penalties = np.zeros(count) if tied is None else tied.reshape(count, -1).sum(axis=1)
        tree = propagation.build_neighbor_tree(parameters, penalties)
        overlaps = bases.compute_tree_overlaps(tree)
        T = propagation.align_along_tree(tree, overlaps, matching)
    else:
        tree = Tree.make_path(count)
        overlaps = bases.compute_sweep_overlaps()
        T = propagation.align_along_sweep(overlaps, matching)
    if eigenvalues is None:
        return T, overlaps.scaling

    values = _transform_eigenvalues(eigenvalues, T)
    swaps = propagation.find_unresolved_swaps(tree, overlaps.values, T, values, tied)
    if swaps.any():
        edge = swaps.argmax()
        hint = "If the modes do not cross, pass by='sign'. Otherwise sample more densely."
        warn(make_swap_warning(tree.parents[edge], tree.children[edge], hint))
    if tied is not None:
        if parameters is None:  # The arc length of the spectrum parametrizes a sweep.
            steps = np.diff(values.reshape(len(T), -1), axis=0)
            parameters = np.r_[0, np.linalg.norm(steps, axis=1).cumsum()]
        propagation.refine_crossings(bases, overlaps.scaling, T, tied, parameters)
    return T, overlaps.scaling


def _transform_eigenvalues(eigenvalues: Array, T: Array) -> Array:
    return (eigenvalues[..., None, :] @ np.abs(T) ** 2)[..., 0, :]
