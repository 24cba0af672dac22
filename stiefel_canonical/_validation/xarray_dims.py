"""Alignment of xarray arguments by dimension name."""

import re
from itertools import dropwhile
from operator import is_none
from typing import Any

#: One entry per broadcast axis, which maps an argument's index to its dimension there.
type _Layout = list[dict[int, Any]]


def get_dims(value: Any) -> tuple[Any, ...]:
    """Return the dimension names of a DataArray, or ``()``. HDF5 ``dims`` are unnamed."""
    dims = getattr(value, "dims", ())
    return dims if isinstance(dims, tuple) else ()


def get_shared_dims(dims: tuple[Any, ...] | list[Any], value: Any) -> list[Any]:
    """Return the ``dims`` that ``value`` also has, except default names like ``dim_0``."""
    common = [dim for dim in dims if dim in get_dims(value)]
    return [dim for dim in common if not re.fullmatch(r"dim_\d+", str(dim))]


def transpose_like(points: Any, value: Any) -> Any:
    """Transpose ``value`` so that shared dimensions have the same index as in ``points``.

    Eigenvalues have one axis fewer. Their last is named after the rows or the columns.
    """
    dims = get_dims(points)
    names = get_shared_dims(dims, value)
    order = [dim for dim in get_dims(value) if dim not in names]
    for dim in names:
        order.insert(dims.index(dim), dim)
    return value.transpose(*order) if names else value


def move_sample_dim_first(points: Any, parameters: Any) -> Any:
    """Move the sample dimension of ``parameters`` first. It must be first in ``points``."""
    stack_dims = get_dims(points)[:-2]
    names = get_shared_dims(stack_dims, parameters)
    if not names:
        return parameters
    if names[0] != stack_dims[0] and names[0] == get_dims(parameters)[0]:
        raise ValueError(
            f"parameters runs along the dimension {names[0]!r}, which is not the first of "
            f"points. Pass points.transpose({names[0]!r}, ...)."
        )
    return parameters.transpose(names[0], ...) if names[0] == stack_dims[0] else parameters


def broadcast_by_name(
    *values: Any, dims: tuple[Any, ...] = (), has_factors: bool = False
) -> list[Any]:
    """Transpose ``values`` and insert axes so that dimensions of the same name align.

    The order is that of ``dims``, or of the first DataArray. Other axes align by position.
    With ``has_factors``, axis -3 indexes the factors of a point.
    """
    if not any(map(get_dims, values)):
        return list(values)
    layout: _Layout = [{-1: dim} for dim in dims]
    transposed = []
    for i, value in enumerate(values):
        transposed.append(_transpose_to_layout(value, layout))
        layout = _insert_dims(layout, i, transposed[i], values)
    results = []
    for i, value in enumerate(transposed):
        index = [slice(None) if i in axis else None for axis in layout]
        index = list(dropwhile(is_none, index))  # Broadcasting adds the leading axes.
        if has_factors and None in index[-3:-2]:
            name = min(layout[-3].values(), key=str)
            raise ValueError(
                f"The dimension {name!r} is at axis -3, which indexes the k factors of a "
                "point, but another argument lacks it. If it is a stack, pass "
                f"transpose({name!r}, ...) of each argument that has it. If it indexes the "
                f"factors, pass expand_dims({{{name!r}: k}}, axis=-3) of each that does "
                "not."
            )
        results.append(value.data[tuple(index)] if None in index else value)
    return results


def _find_layout_dims(layout: _Layout, value: Any) -> list[Any]:
    """Return the dimensions of ``value`` that ``layout`` already has, in layout order."""
    return get_shared_dims([dim for axis in layout for dim in set(axis.values())], value)


def _transpose_to_layout(value: Any, layout: _Layout) -> Any:
    """Transpose ``value`` so that its shared dimensions are in the order of ``layout``."""
    names = _find_layout_dims(layout, value)
    if not names:
        return value
    ordered = iter(names)
    value = value.transpose(*(next(ordered) if d in names else d for d in get_dims(value)))
    has_matrix_dims = len(names) > 1 and names[-2] in layout[-2].values()
    return value.transpose(..., *names[-2:]) if has_matrix_dims else value


def _insert_dims(layout: _Layout, key: int, value: Any, values: tuple[Any, ...]) -> _Layout:
    """Return a copy of ``layout`` that has the dimensions of ``value`` under ``key``.

    From right to left, a shared dimension joins the axis of the same name. Any other joins
    the next axis, or gets a new axis if that one conflicts.
    """
    names = _find_layout_dims(layout, value)
    layout = [axis.copy() for axis in layout]
    position = len(layout)
    for dim in reversed(get_dims(value)):
        # Two dimensions of the same argument cannot share an axis.
        owners = [X for X in values if get_shared_dims([dim], X)]
        conflicts = set(names).union(*(get_shared_dims(get_dims(X), X) for X in owners))
        if dim in names:
            position = next(i for i, axis in enumerate(layout) if dim in axis.values())
        elif position and conflicts.isdisjoint(layout[position - 1].values()):
            position -= 1
        else:
            layout.insert(position, {})
        layout[position][key] = dim
    return layout
