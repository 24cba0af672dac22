"""The shape, dtype and mass of a manifold, and validation of arguments against them."""

from collections.abc import Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from .._core.matrices import EPS, Array, diagonal
from .._tall_arrays import products
from .._tall_arrays.dask_utils import is_dask_array, unify_row_chunks
from .._tall_arrays.mass import DiagonalMass, Mass
from . import arrays
from .arrays import Argument, Shape, get_dtype_eps, stack_arrays, to_array_argument
from .xarray_dims import broadcast_by_name

#: Smaller arrays are always copied to C order, so that their memory layout cannot change
#: rounding errors. Larger ones are copied only if BLAS does not support their strides.
_MAX_COPIED_ENTRIES = 2**16
#: Character codes of the floating-point dtypes that each scalar type accepts.
_DTYPE_CHARS = {float: "df", complex: "DFdf"}
_DTYPES: dict[type, np.dtype[Any]] = {float: np.dtype(float), complex: np.dtype(complex)}

_FLATTEN_HINT = "Wrap a single point in a list, or flatten multiple stack axes."
LAST_AXIS_HINT = "If the frames are stacked on its last axis, pass np.moveaxis({0}, -1, 0)."
ROW_VECTORS_HINT = (
    "If the vectors are its rows, as in scikit-learn's components_, pass "
    "np.swapaxes({0}, -1, -2)."
)


class ManifoldSpec(NamedTuple):
    """Points of shape ``(n, p)`` or ``(k, n, p)``, orthonormal under a mass."""

    shape: Shape
    dtype: type
    mass: Mass | None = None

    @property
    def has_two_components(self) -> bool:
        """Whether frames are real and square, so their determinants have two signs."""
        return self.dtype is float and self.shape[-2] == self.shape[-1]

    def compute_max_norms(self, vectors: Array) -> Array:
        """Return the Frobenius norm of each of ``vectors``, maximized over factors."""
        squares = np.abs(diagonal(self.gram(vectors, vectors)).sum(axis=-1))
        return np.sqrt(squares.reshape(len(vectors), -1).max(axis=1))

    def gram(self, X: Array, Y: Array) -> Array:
        """Return the inner products of the columns of ``X`` with those of ``Y``."""
        return products.gram(X, Y, self.mass)

    def estimate_gram_error(self, frame: Array) -> float:
        """Return the rounding error that a mass matrix adds to Gram products of ``frame``.

        An ill-conditioned mass matrix causes cancellation in their sums.
        """
        if isinstance(self.mass, DiagonalMass | None):
            return 0.0
        squares = self.mass.diagonal_column * np.abs(frame) ** 2
        return 4 * EPS * float(squares.sum(axis=-2).max())

    def with_row_count(self, n: int) -> ManifoldSpec:
        """Return the spec for coordinates in an orthonormal basis of ``n`` columns."""
        return ManifoldSpec((*self.shape[:-2], n, self.shape[-1]), self.dtype)

    def validate_arguments(self, **values: Any) -> list[Argument]:
        """Validate the shapes of ``values``, and convert them to BLAS-compatible arrays."""
        shape = self.shape
        dtype = _DTYPES[self.dtype]
        arguments = []
        for name, X in values.items():  # Fast path for single floating-point ndarrays.
            if type(X) is not np.ndarray or X.shape != shape:
                break
            if X.dtype is dtype and (flags := X.flags).c_contiguous and flags.aligned:
                arguments.append(Argument(name, X))
            elif X.dtype.char in _DTYPE_CHARS[self.dtype]:
                arguments.append(Argument(name, self._to_blas_array(X), get_dtype_eps(X)))
            else:
                break
        else:
            return arguments
        matched = self.broadcast_named_dims(*values.values())
        arguments = list(map(self.validate_stack, values, matched, strict=True))
        check_broadcast(arguments)
        return self.prepare_arguments(arguments)

    def broadcast_named_dims(self, *values: Any) -> list[Any]:
        """Transpose and expand the DataArrays in ``values`` to broadcast by name."""
        return broadcast_by_name(*values, has_factors=len(self.shape) == 3)

    def validate_stack(self, name: str, value: Any) -> Argument:
        """Validate ``value`` as a point, a vector or a stack of them. Keep its dtype."""
        argument = to_array_argument(name, value)
        X = argument.values
        self.check_shape_and_dtype(name, X.shape, X.dtype.kind == "c")
        return argument

    def validate_point(self, name: str, value: Any) -> Argument:
        """Validate ``value`` as a single point."""
        point = self.validate_stack(name, value)
        if point.values.shape != self.shape:
            raise ValueError(
                f"{name} must be one point of shape {self.shape}, but has shape "
                f"{point.values.shape}. Pass a single point."
            )
        return point

    def validate_set(self, name: str, value: Any, hint: str = _FLATTEN_HINT) -> Argument:
        """Validate ``value`` as a sequence of points. ``hint`` is for a wrong ndim."""
        items = arrays.unwrap_container(name, value)
        if isinstance(items, list) and items:
            argument = self.validate_items(name, items, hint)
            parts = argument.values
            is_large = parts[0].size > _MAX_COPIED_ENTRIES
            keep_list = is_large and not any(map(is_dask_array, parts))
            return argument if keep_list else argument.with_values(stack_arrays(parts))
        if isinstance(items, list) or items.size == 0:
            raise ValueError(
                f"{name} is empty. Pass at least one array of shape {self.shape}."
            )
        argument = self.validate_stack(name, items)
        if argument.values.ndim != len(self.shape) + 1:
            raise ValueError(
                f"{name} must be a sequence of arrays of shape {self.shape}, but has shape "
                f"{argument.values.shape}. {hint}"
            )
        return Argument(name, argument.values, max(argument.eps, get_dtype_eps(value)))

    def validate_items(self, name: str, items: list[Any], hint: str = "") -> Argument:
        """Validate each of ``items`` as a single point, without copying it."""
        parts = [to_array_argument(f"{name}[{i}]", X) for i, X in enumerate(items)]
        arrays.check_column_counts(name, parts)
        for part in parts:
            shape = part.values.shape
            self.check_shape_and_dtype(part.name, shape, part.values.dtype.kind == "c")
            if shape != self.shape:
                raise ValueError(
                    f"{part.name} must have shape {self.shape}, but has shape {shape}. "
                    f"Pass a flat sequence; for MATLAB's cells, their ravel(). {hint}"
                )
        eps = max(part.eps for part in parts)
        return Argument(name, [part.values for part in parts], eps)

    def prepare_arrays(self, *values: Array) -> tuple[Array, ...]:
        """Convert ``values`` to ``self.dtype``, with BLAS strides and equal chunks."""
        return tuple(map(self._to_blas_array, self._unify_chunks(values)))

    def prepare_arguments(self, arguments: list[Argument]) -> list[Argument]:
        """Apply ``prepare_arrays`` to the values of ``arguments``."""
        prepared = self.prepare_arrays(*(argument.values for argument in arguments))
        return list(map(Argument.with_values, arguments, prepared, strict=True))

    def prepare_sets(
        self, first: Argument, second: Argument | None
    ) -> tuple[Argument, Any]:
        """Apply ``prepare_arrays`` to one or two sets. Stack only lists of Dask arrays."""
        sets = [first] if second is None else [first, second]
        lists = [X.values if isinstance(X.values, list) else [X.values] for X in sets]
        prepared = iter(self.prepare_arrays(*chain(*lists)))
        for i, items in enumerate(lists):
            values: Any = list(islice(prepared, len(items)))
            if not isinstance(sets[i].values, list):
                (values,) = values
            elif is_dask_array(values[0]):
                values = stack_arrays(values)
            sets[i] = sets[i].with_values(values)
        return sets[0], None if second is None else sets[1]

    def convert_unchecked(self, *values: Any) -> tuple[Array, ...]:
        """Convert ``values`` without checking shapes, for an optimizer's inner loop."""
        dtype = _DTYPES[self.dtype]
        for X in values:
            if type(X) is not np.ndarray or X.dtype is not dtype:
                break
        else:
            return values
        matched = self.broadcast_named_dims(*values)
        numeric = tuple(arrays.to_numeric_array("An argument", X) for X in matched)
        return tuple(
            X.astype(complex if X.dtype.kind == "c" else self.dtype, copy=False)
            for X in self._unify_chunks(numeric)
        )

    def _unify_chunks(self, values: tuple[Array, ...]) -> tuple[Array, ...]:
        if not any(map(is_dask_array, values)):
            return values
        if not isinstance(self.mass, DiagonalMass | None):
            raise ValueError(
                "Dask arrays cannot stay out of core under a mass matrix, which couples "
                "their chunks. Pass a vector of weights as the mass, or compute() them."
            )
        return unify_row_chunks(*values)

    def _to_blas_array(self, X: Array) -> Array:
        if X.dtype != _DTYPES[self.dtype]:
            X = X.astype(self.dtype)
        if type(X) is not np.ndarray or ((flags := X.flags).c_contiguous and flags.aligned):
            return X
        if X.size <= _MAX_COPIED_ENTRIES:
            return X.copy()
        has_blas_strides = X.itemsize in X.strides[-2:] and min(X.strides) >= 0
        return X if has_blas_strides and X.flags.aligned else X.copy()

    def check_shape_and_dtype(self, name: str, actual: Shape, is_complex: bool) -> None:
        """Raise unless ``actual`` ends in ``self.shape`` and the dtype is compatible."""
        shape = self.shape
        if actual[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have shape {shape}, after any stack axes, but has shape "
                f"{actual}. {_format_shape_hint(name, actual, shape)}"
            )
        if is_complex and self.dtype is float:
            raise ValueError(
                f"{name} is complex, but the manifold is real. Use "
                "ComplexCanonicalStiefel, or pass the real part if the imaginary part is "
                "zero."
            )


def _format_shape_hint(name: str, actual: Shape, expected: Shape) -> str:
    """Return a hint for the likely reason that ``actual`` differs from ``expected``."""
    n, p = expected[-2:]
    is_transposed = n != p and actual[-2:] == (p, n)
    if is_transposed and len(actual) == 2:
        return (
            "It looks transposed: the vectors must be columns, while scikit-learn's "
            "components_ stores them as rows. Pass its transpose."
        )
    if (actual[-1:] == (n,) and expected == (n, 1)) or actual == (p,):
        return "Make each vector a column, in every argument, with [..., None]."
    hints = []
    if expected in (actual[:-1], actual[-1:] + actual[:-1]):
        hints.append(LAST_AXIS_HINT.format(name))
    if is_transposed:
        hints.append(ROW_VECTORS_HINT.format(name))
    return " ".join(hints) or (
        "Pass frames of that shape, or construct the manifold with matching n, p and k."
    )


def check_broadcast(arguments: Sequence[Argument]) -> None:
    """Raise unless the stack axes of ``arguments`` broadcast."""
    try:
        np.broadcast_shapes(*(X.values.shape[:-2] for X in arguments))
    except ValueError:
        shapes = " and ".join(f"{X.name} {X.values.shape}" for X in arguments)
        raise ValueError(
            f"The stacks of {shapes} do not broadcast. Give them equal lengths, or "
            "insert an axis with [:, None] to get all pairs."
        ) from None
