"""Conversion of array-like inputs to numeric NumPy or Dask arrays.

Types from other libraries are recognized by duck typing, so none of them is imported.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from .._core.matrices import EPS, Array
from .._tall_arrays.dask_utils import get_dask_module, is_dask_array, unify_row_chunks
from . import tensors
from .xarray_dims import get_dims, transpose_like

#: Recursion limit for nested containers, which also stops self-referential ones.
MAX_NESTING_DEPTH = 32
_SCALAR_TYPES = (int, float, complex, np.number, np.bool_)
#: Machine epsilons of the dtypes below float64, by dtype name and by character code.
FLOAT32_EPS = 2.0**-23
_EPS_BY_DTYPE = {
    **dict.fromkeys(["bfloat16", "E"], 2.0**-7),
    **dict.fromkeys(["float16", "complex32", "e"], 2.0**-10),
    **dict.fromkeys(["float32", "complex64", "f", "F"], FLOAT32_EPS),
}
type Shape = tuple[int, ...]


@dataclass(slots=True)
class Argument:
    """An array argument, with the name and precision that validation needs."""

    name: str
    #: An array, or a list of large NumPy arrays, which avoids the copy made by stacking.
    values: Any
    #: Machine epsilon of the lowest-precision input dtype.
    eps: float = EPS

    def with_values(self, values: Any) -> Argument:
        """Return a copy with ``values`` replaced."""
        return Argument(self.name, values, self.eps)

    def to_stacked(self) -> Argument:
        """Return the argument with a list of ``values`` stacked into one array."""
        is_list = isinstance(self.values, list)
        return self.with_values(np.stack(self.values)) if is_list else self


def to_array_argument(name: str, value: Any, depth: int = 0) -> Argument:
    """Convert ``value`` to a numeric NumPy or Dask array, without dropping a mask."""
    array = unwrap_container(name, value)
    if isinstance(array, list):
        stacked = _stack_items(name, array, depth)
        array = stacked.values
        eps = stacked.eps
    else:
        eps = get_dtype_eps(value if hasattr(value, "dtype") else array)
    if array.dtype.kind not in "biufc":
        raise ValueError(_format_non_numeric_error(name, array))
    return Argument(name, _downcast_long_double(array), eps)


def to_numeric_array(name: str, value: Any) -> Array:
    """Return ``value`` as a numeric NumPy or Dask array."""
    return to_array_argument(name, value).values


def _downcast_long_double(X: Any) -> Array:
    """Cast ``longdouble``, which LAPACK and the extension do not support, to double.

    On Windows and Apple silicon its ``dtype`` compares equal to float64, so NumPy's own
    casts may leave it unchanged.
    """
    if X.dtype.char not in "gG":
        return X
    dtype = complex if X.dtype.kind == "c" else float
    if is_dask_array(X):
        return X.map_blocks(_downcast_long_double, meta=np.empty((0,) * X.ndim, dtype))
    converted = np.empty(X.shape, dtype)
    converted[...] = X
    return converted


def unwrap_container(name: str, value: Any) -> Any:
    """Return an array if ``value`` is array-like, or a list if it is another iterable."""
    if type(value) is np.ndarray and value.dtype.kind not in "OV":
        return value
    if tensors.is_traced(value):
        raise _make_traced_error(name)
    if hasattr(value, "__dask_graph__") and is_dask_array(getattr(value, "data", None)):
        value = value.data  # xarray
    if is_dask_array(value):
        return _fill_masked_chunks(name, value)
    if hasattr(value, "as_matrix"):  # SciPy's Rotation
        value = value.as_matrix()
    if isinstance(value, Mapping):
        raise ValueError(
            f"{name} must contain numbers, but is a mapping. Pass its values() or keys()."
        )
    is_array = hasattr(value, "__array__") or hasattr(value, "shape")
    # A set is unordered, so its items cannot be paired with those of another argument.
    is_opaque = isinstance(value, str | bytes | set | frozenset)
    if isinstance(value, Iterable) and not (is_array or is_opaque):
        items = list(value)
        has_named_dims = bool(items and get_dims(items[0]))
        return [transpose_like(items[0], X) for X in items] if has_named_dims else items
    try:
        array = tensors.as_numpy(value)
    except tensors.TracedArrayError:
        raise _make_traced_error(name) from None
    except ValueError as error:
        raise ValueError(
            f"{name} is a {type(value).__name__} that NumPy cannot convert. Pass arrays; "
            "for pyMOR's VectorArray, its to_numpy(), with the vectors as columns."
        ) from error
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries. Fill or remove them first.")
    array = np.asarray(array)
    return list(array) if array.dtype == object and array.ndim else array


def _make_traced_error(name: str) -> ValueError:
    return ValueError(
        f"{name} is being traced by autograd, JAX or PyTorch, but this function works on "
        "NumPy arrays. For a derivative, or under vmap, take geometry = "
        "differentiable(manifold) and call geometry.squared_dist, dist, log or exp; or "
        "call differentiable(interpolant). If you need no derivative, detach the array. "
        "To align inside a cost, take T from align(detached, ..., return_transform=True), "
        "and multiply the traced frames by it."
    )


def check_in_memory(name: str, *, is_lazy: bool) -> None:
    """Raise ``ValueError`` if the argument ``name`` of a derivative is a Dask array."""
    if is_lazy:
        raise ValueError(
            f"{name} is a Dask array, but derivatives require all arguments to be in "
            "memory. Call compute() on it first."
        )


def _fill_masked_chunks(name: str, X: Any) -> Array:
    """Lazily replace masked entries of ``X`` by NaN, which the first data pass reports."""
    if math.isnan(X.size):
        raise ValueError(
            f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first."
        )
    if X.dtype.kind not in "biufc":
        return X
    X = X.astype(np.result_type(X.dtype, np.float32))
    # Whether a chunk is masked is unknown until it is computed, so fill every chunk.
    return X.map_blocks(np.ma.filled, np.nan, meta=np.empty((0,) * X.ndim, X.dtype))


def _stack_items(name: str, items: list[Any], depth: int) -> Argument:
    if depth > MAX_NESTING_DEPTH:
        argument = name.partition("[")[0]
        raise ValueError(
            f"{argument} is nested too deeply: the limit is {MAX_NESTING_DEPTH} levels. "
            "Pass arrays."
        )
    if (leaves := _collect_numpy_leaves(items)) is not None:
        # If ``items`` is ragged, the slow path below identifies the mismatched item.
        with suppress(ValueError):
            array = np.asarray(items)
            if array.dtype.kind not in "OV":
                return Argument(name, array, max(map(get_dtype_eps, leaves), default=EPS))
    parts = [to_array_argument(f"{name}[{i}]", X, depth + 1) for i, X in enumerate(items)]
    check_column_counts(name, parts)
    shape = parts[0].values.shape
    for part in parts:
        if part.values.shape != shape:
            raise ValueError(_format_ragged_error(name, parts[0], part))
    eps = max(part.eps for part in parts)
    return Argument(name, stack_arrays([part.values for part in parts]), eps)


def check_column_counts(name: str, parts: list[Argument]) -> None:
    """Raise if two ``parts`` differ only in column count, like bases of different ranks."""
    expected = parts[0].values.shape
    for part in parts:
        shape = part.values.shape
        if shape and expected and shape != expected and shape[:-1] == expected[:-1]:
            raise ValueError(
                f"{_format_ragged_error(name, parts[0], part)} To interpolate POD bases of "
                "different ranks, pad each to the largest rank p with np.pad(V, [(0, 0), "
                "(0, p - V.shape[1])]), and its singular_values with "
                "np.pad(s, (0, p - len(s)))."
            )


def _format_ragged_error(name: str, first: Argument, other: Argument) -> str:
    return (
        f"{name} is ragged: {other.name} has shape {other.values.shape}, but {first.name} "
        f"has shape {first.values.shape}. All items must have the same shape."
    )


def stack_arrays(parts: list[Array]) -> Array:
    """Stack ``parts`` of equal shape. The result is a Dask array if any part is."""
    if not any(map(is_dask_array, parts)):
        return np.stack(parts)
    return get_dask_module().stack(unify_row_chunks(*parts) if parts[0].ndim > 1 else parts)


def _collect_numpy_leaves(items: list[Any]) -> list[Any] | None:
    """Return the leaves of nested lists, or ``None`` if ``np.asarray`` may be lossy."""
    for _ in range(MAX_NESTING_DEPTH):
        item_types = set(map(type, items))
        if item_types <= {int, float, complex}:  # Python scalars have no dtype.
            return []
        if not item_types <= {list, tuple}:
            other_types = item_types - {np.ndarray}
            is_lossless = all(issubclass(cls, _SCALAR_TYPES) for cls in other_types)
            return items if is_lossless else None
        items = list(chain.from_iterable(items))
    return None


def _format_non_numeric_error(name: str, array: Array) -> str:
    scalar = array.item() if array.dtype == object and array.ndim == 0 else None
    is_date = hasattr(scalar, "isoformat") or hasattr(scalar, "total_seconds")
    hint = "Pass an array of numbers, with any missing value filled in."
    if array.dtype.kind in "mM" or is_date:
        hint = (
            "Convert dates or durations t to numbers, here and in later calls, with "
            "(t - t[0]) / np.timedelta64(1, 's'). For a list of Python's datetimes, first "
            "take t = np.array(t, 'datetime64[us]')."
        )
    elif hasattr(scalar, "matvec"):
        hint = "An assembled dense or sparse matrix is needed, not an operator."
    elif hasattr(scalar, "toarray"):
        hint = "For a sparse matrix, pass its toarray()."
    elif isinstance(scalar, set | frozenset):
        hint = "A set has no order: pass a list."
    kind = f"has dtype {array.dtype}" if scalar is None else f"is a {type(scalar).__name__}"
    return f"{name} must contain numbers, but {kind}. {hint}"


def to_finite_float_array(name: str, value: Any) -> Array:
    """Return ``value`` as a new, finite NumPy array of ``float``."""
    array = np.asarray(to_numeric_array(name, value))
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but is complex. Pass its real part.")
    if not np.isfinite(array).all():
        item_name = format_item_name(name, ~np.isfinite(array))
        raise ValueError(f"{item_name} is NaN or infinite. Pass finite values.")
    return array.astype(float)


def get_dtype_eps(array: Any) -> float:
    """Return the machine epsilon of ``array.dtype`` in any library, at least ``EPS``."""
    dtype = getattr(array, "dtype", None)
    name = dtype.char if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")
    return _EPS_BY_DTYPE.get(name, EPS)


def find_first_index(mask: Array) -> tuple[int, ...]:
    """Return the index of the first True entry of ``mask``."""
    return tuple(map(int, np.unravel_index(np.argmax(mask), np.shape(mask))))


def format_item_name(name: str, mask: Array) -> str:
    """Return ``name`` indexed by the first True entry of ``mask``, as in ``points[3]``."""
    index = find_first_index(mask)
    return f"{name}{list(index)}" if index else name
