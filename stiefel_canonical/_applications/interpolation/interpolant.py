"""The class ``Interpolant``, which ``interpolate`` returns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core.matrices import Array
from ..._tall_arrays.dask_utils import get_dask_module
from ..._validation import arrays
from ..._validation.manifold_spec import ManifoldSpec
from ..._validation.options import check_positive_integer
from .evaluation.evaluators import Evaluator

#: Rounding error allowed outside the sampled range, relative to its bounds.
_RANGE_TOLERANCE = 1e-15


class Domain(NamedTuple):
    """The bounding box of the parameters. Periodic axes have infinite bounds."""

    lower: Array
    upper: Array
    #: ``[lower, upper]`` of each parameter, as Python floats.
    bounds: list[list[float]]
    #: The machine epsilon of the samples' parameters.
    eps: float
    extrapolate: bool

    @classmethod
    def from_parameters(
        cls, parameters: Array, periods: list[float | None], extrapolate: bool
    ) -> Self:
        """Return the domain of ``parameters``, which have their input shape and dtype."""
        values = parameters.astype(float)
        margins = [np.inf if period else 0 for period in periods]
        margin = np.reshape(margins, values.shape[1:])
        lower, upper = values.min(axis=0) - margin, values.max(axis=0) + margin
        bounds = np.c_[lower, upper].tolist()
        return cls(lower, upper, bounds, arrays.get_dtype_eps(parameters), extrapolate)

    def get_batch_shape(self, actual_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the leading dimensions of a parameter array of shape ``actual_shape``."""
        shape = self.lower.shape
        is_scalar = shape == ()
        omits_last_axis = shape == (1,) and actual_shape[-1:] != (1,)
        if is_scalar or omits_last_axis:
            return actual_shape
        if actual_shape[-1:] != shape:
            raise ValueError(
                f"parameter must have shape (..., {shape[0]}) like the samples, got "
                f"shape {actual_shape}. Pass all {shape[0]} values of each parameter."
            )
        return actual_shape[:-1]

    def validate_query(self, parameter: ArrayLike) -> tuple[Array, tuple[int, ...], bool]:
        """Return ``(count, d)`` values, their batch shape, and whether any extrapolates."""
        query = np.asarray(arrays.to_numeric_array("parameter", parameter))
        lower = self.lower
        upper = self.upper
        if query.shape == lower.shape and query.dtype.char == "d":
            # Fast path for one parameter strictly inside the bounds. NaN fails the test.
            row = query.reshape(1, -1)
            pairs = zip(row[0].tolist(), self.bounds, strict=True)
            if all(a < x < b for x, (a, b) in pairs):
                return row, (), False
        batch_shape = self.get_batch_shape(query.shape)
        values = arrays.to_finite_float_array("parameter", query)
        values = values.reshape(batch_shape + lower.shape)
        # The bounds are accurate to the larger machine epsilon of the two dtypes.
        eps = max(arrays.get_dtype_eps(query), self.eps)
        tolerance = _RANGE_TOLERANCE * np.maximum(np.abs(lower), np.abs(upper))
        outside = values < lower - np.maximum(tolerance, eps * np.abs(lower))
        outside |= values > upper + np.maximum(tolerance, eps * np.abs(upper))
        if outside.any() and not self.extrapolate:
            item_name = arrays.format_item_name("parameter", outside)
            raise ValueError(
                f"{item_name} = {values[outside][0]} is outside the sampled range from "
                f"{lower} to {upper}. Pass extrapolate=True to interpolate to allow that."
            )
        if not self.extrapolate:
            values = values.clip(lower, upper)
        return values.reshape(-1, lower.size), batch_shape, bool(outside.any())


class InterpolantState(NamedTuple):
    """The private state of an ``Interpolant``."""

    evaluator: Evaluator
    #: The highest supported derivative order.
    max_order: int
    space: ManifoldSpec
    uses_dask: bool
    domain: Domain
    #: Implements ``__reduce__``: a pickle stores only the arguments of ``restore``.
    reduce: Callable[[], tuple[Any, ...]]
    leave_one_out: Callable[[int | None], Array]
    summary: str


class Interpolant:
    """A function from parameters to points, with its derivative.

    Instances are created by ``interpolate``. A call returns one point for one parameter,
    and a stack of points for an array of parameters.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel, Interpolant, interpolate
        >>> curve = interpolate(CanonicalStiefel(2, 1), [0, 90], [[[1], [0]], [[0], [1]]])
        >>> isinstance(curve, Interpolant), curve([30, 60]).shape
        (True, (2, 2, 1))
    """

    def __init__(self, state: Any) -> None:
        if not isinstance(state, InterpolantState):
            raise TypeError("Interpolant has no public constructor. Call interpolate.")
        self._state = state

    def __reduce__(self) -> tuple[Any, ...]:
        return self._state.reduce()

    def __repr__(self) -> str:
        return f"<Interpolant: {self._state.summary}>"

    def __call__(self, parameter: ArrayLike) -> NDArray[Any]:
        """Evaluate the interpolant.

        Args:
            parameter: Real values of shape ``(...)``, or ``(..., d)`` if the samples'
                parameters had shape ``(N, d)``.

        Returns:
            Points of shape ``(..., n, p)``, or ``(..., k, n, p)``.

        Raises:
            ValueError: If ``parameter`` is outside the sampled range and ``extrapolate``
                is False, or if the B-spline is nearly singular at ``parameter``.
        """
        return self._evaluate(self._state.evaluator.evaluate, parameter, order=0)

    def derivative(self, parameter: ArrayLike, order: int = 1) -> NDArray[Any]:
        """Return the partial derivatives of the interpolant.

        For ``method="bspline"`` they are exact. The other methods differentiate their
        polynomials or radial functions exactly, and take one central difference of the
        manifold operations, with a relative error of about 1e-10. For subspaces the result
        is the derivative of the basis. At a kink it is the right derivative, and at the
        upper bound of the range the left derivative.

        Args:
            parameter: One parameter or an array of parameters, as for ``__call__``.
            order: 1, or for ``method="bspline"`` also 2.

        Returns:
            An array of shape ``(..., n, p)``. If the samples' parameters had shape
            ``(N, d)``, the shape is ``(..., d, n, p)``, and ``(..., d, d, n, p)`` for
            ``order=2``. First derivatives are tangent vectors.

        Raises:
            ValueError: As for ``__call__``, and if the method does not support ``order``.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel, interpolate
            >>> axes = [[[1], [0]], [[0], [1]]]
            >>> curve = interpolate(CanonicalStiefel(2, 1), [0, 1], axes)
            >>> curve.derivative(0.5).T.round(4)
            array([[-1.1107,  1.1107]])
        """
        if order != 1 or type(order) is not int:
            _check_order(order, self._state.max_order)
        function = partial(self._state.evaluator.differentiate, order=order)
        return self._evaluate(function, parameter, order)

    def leave_one_out(self, *, axis: int | None = None) -> NDArray[np.float64]:
        """Return the error at each sample of an interpolant fitted without that sample.

        The error is ``dist`` with the interpolant's ``subspace``. With ``singular_values``
        it is the relative error of projecting the weighted sample, without the modes below
        1e-6 of its largest. The cost is about ten fits for each parameter, and the result
        is close to that of one refit for each sample.

        On a grid, all samples that share a coordinate along one axis are left out together,
        except at the endpoints of a nonperiodic axis. ``"rbf"`` leaves out one sample at a
        time.

        Args:
            axis: The index of the parameter along which to leave samples out. By default,
                the result is the maximum over all axes. Must be None for ``"rbf"``.

        Returns:
            An array of shape ``(N,)``, in the order of the samples. It is NaN for a sample
            that cannot be left out, and infinite where the refit raises an error. An axis
            with only two samples cannot be validated, and makes all entries infinite.

        Raises:
            ValueError: For an invalid ``axis``.

        Example:
            >>> import numpy as np
            >>> from stiefel_canonical import CanonicalStiefel, interpolate
            >>> frames = [[[np.cos(a)], [np.sin(a)]] for a in (0, 0.1, 0.4)]
            >>> curve = interpolate(CanonicalStiefel(2, 1), [0, 1, 2], frames)
            >>> curve
            <Interpolant: method='spline', 3 samples in [0, 2]>
            >>> curve.leave_one_out().round(3)
            array([nan, 0.1, nan])
        """
        return self._state.leave_one_out(axis)

    def _evaluate(
        self, function: Callable[[Array], Array], parameter: ArrayLike, order: int
    ) -> Array:
        """Return ``function(parameter)``, shaped as a derivative of this ``order``."""
        space = self._state.space
        values, batch_shape, is_outside = self._state.domain.validate_query(parameter)
        shape = batch_shape + order * self._state.domain.lower.shape + space.shape
        if not values.size:
            library = get_dask_module() if self._state.uses_dask else np
            return library.empty(shape, dtype=space.dtype)
        with _translate_overflow_error() if is_outside else nullcontext():
            return function(values).reshape(shape)


def _check_order(order: int, max_order: int) -> None:
    if check_positive_integer("order", order) > 2:
        raise ValueError(f"order must be 1, or 2 with method='bspline', got {order}.")
    if order > max_order:
        raise ValueError(
            f"order must be 1, got {order}: this method has no second derivative. Build "
            "the interpolant with method='bspline'."
        )


@contextmanager
def _translate_overflow_error() -> Iterator[None]:
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            yield
    except ValueError as error:
        raise ValueError(
            "parameter lies so far outside the sampled range that the extrapolation "
            "overflows or degenerates. Stay within a few spacings of the samples."
        ) from error
