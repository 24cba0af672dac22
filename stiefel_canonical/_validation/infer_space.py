"""Input validation for ``align`` and ``common_basis``, which take no manifold argument."""

import math
from typing import Any

import numpy as np

from .._core.matrices import Array, diagonal, identity, normalize_gram
from .._geometry.frames import MAX_DEFECT
from .._tall_arrays import products
from .arrays import Argument, Shape, to_array_argument, to_finite_float_array
from .manifold_spec import LAST_AXIS_HINT, ROW_VECTORS_HINT, ManifoldSpec, check_broadcast
from .mass_argument import validate_mass

#: Columns in a preliminary check, which rules out most arrays as stacked on the last axis.
_PROBED_COLUMNS = 8
#: Approximate bound on the probability that random bases are taken for such a stack.
_FALSE_POSITIVE_RATE = 1e-4


def validate_align_inputs(
    points: Any, reference: Any, mass: Any
) -> tuple[ManifoldSpec, Argument, Argument | None]:
    """Return the inferred space, ``points`` and ``reference``, with unchecked entries."""
    arguments = [to_array_argument("points", points)]
    n, p = _get_frame_shape(arguments[0].values.shape)
    if reference is not None:
        arguments.append(to_array_argument("reference", reference))
    elif arguments[0].values.ndim == 2:
        raise ValueError(
            f"points is one matrix of shape {(n, p)}, and no reference frame is given, so "
            "there is nothing to align. If its rows are vectors, pass points[..., None]."
        )
    arrays = [argument.values for argument in arguments]
    space = _infer_space((n, p), arrays, mass)
    if reference is not None:
        shape = arrays[-1].shape
        if len(shape) < 2 or shape[-2] != n or not 1 <= shape[-1] <= p:
            # Raises ValueError with a hint.
            space.check_shape_and_dtype("reference", shape, is_complex=False)
        check_broadcast(arguments)
    prepared, *target = space.prepare_arguments(arguments)
    if space.mass is None:
        _check_not_stacked_last(prepared.values)
    return space, prepared, target[0] if target else None


def validate_basis_inputs(points: Any, mass: Any) -> tuple[ManifoldSpec, Argument, Shape]:
    """Return the space, the unconverted ``points`` as a flat stack, and its batch shape."""
    is_list = isinstance(points, list | tuple) and len(points) > 0
    if is_list and all(type(X) is np.ndarray and X.ndim == 2 for X in points):
        space = _infer_space(_get_frame_shape(points[0].shape), points, mass)
        return space, space.validate_items("points", points), (len(points),)
    argument = to_array_argument("points", points)
    X = argument.values
    space = _infer_space(_get_frame_shape(X.shape), [X], mass)
    if space.mass is None:
        _check_not_stacked_last(X)
    # Error messages give indices into the flattened stack.
    name = "points.reshape(-1, n, p)" if X.ndim > 3 else "points"
    return space, Argument(name, X.reshape(-1, *space.shape), argument.eps), X.shape[:-2]


def validate_eigenvalues(eigenvalues: Any, points: Array) -> Argument:
    """Return ``eigenvalues`` with one real or complex value per column of ``points``."""
    argument = to_array_argument("eigenvalues", eigenvalues)
    raw_values = np.asarray(argument.values)
    values = to_finite_float_array("eigenvalues", raw_values.real)
    if raw_values.dtype.kind == "c":
        values = values + 1j * to_finite_float_array("eigenvalues", raw_values.imag)
    shape = points.shape[:-2] + points.shape[-1:]
    if values.squeeze().shape != tuple(size for size in shape if size > 1):
        raise ValueError(
            f"eigenvalues must have shape {shape}, got {values.shape}. Pass one row for "
            "each frame, with one value for each of its columns."
        )
    return argument.with_values(values.reshape(shape))


def _get_frame_shape(shape: Shape) -> Shape:
    if len(shape) >= 2 and 0 not in shape and shape[-2] >= shape[-1]:
        return shape[-2:]
    hint = "For one frame, pass its transpose. For a set of vectors, points[..., None]."
    if len(shape) > 2:
        hint = f"{ROW_VECTORS_HINT} {LAST_AXIS_HINT}".format("points")
    raise ValueError(
        "points must be one or more frames of shape (n, p), n ≥ p ≥ 1, got shape "
        f"{shape}. {hint}"
    )


def _infer_space(shape: Shape, arrays: list[Array], mass: Any) -> ManifoldSpec:
    """Return a ``ManifoldSpec`` that is complex if ``mass`` or any of ``arrays`` is."""
    checked_mass = validate_mass(mass, shape[0], None)
    if checked_mass is not None:
        arrays = [*arrays, checked_mass.matrix]
    is_complex = any(X.dtype.kind == "c" for X in arrays)
    return ManifoldSpec(shape, complex if is_complex else float, checked_mass)


def _check_not_stacked_last(points: Array) -> None:
    """Raise ``ValueError`` if ``points`` is a stack of frames with shape ``(n, p, N)``.

    It would otherwise be accepted as ``n`` bases of shape ``(p, N)``.
    """
    if points.ndim != 3 or len(points) < points.shape[1]:
        return
    moved = np.moveaxis(points, -1, 0)
    is_candidate = _score_columns(moved[..., :_PROBED_COLUMNS]) > 0
    if is_candidate and _score_columns(moved) > _score_columns(points):
        raise ValueError(
            "The columns of points[i] are not orthonormal, and those of points[..., i] are "
            f"closer to it. {LAST_AXIS_HINT.format('points')}"
        )


def _score_columns(X: Array) -> int:
    """Return 2 for a stack of frames, 1 for unit or for orthogonal columns, and else 0."""
    count, n, p = X.shape
    with np.errstate(all="ignore"):
        gram = products.gram(X, X)
        max_cosine = np.abs(normalize_gram(gram) - identity(p)).max()
    if np.abs(diagonal(gram) - 1).max() <= MAX_DEFECT:
        return 2 if max_cosine <= MAX_DEFECT else 1
    # Random columns have cosines of about 1 / sqrt(n), and a few may be small by chance.
    chance_factor = _FALSE_POSITIVE_RATE ** (1 / max(count * math.comb(p, 2), 1))
    return int(max_cosine <= min(MAX_DEFECT, chance_factor / math.sqrt(n)))
