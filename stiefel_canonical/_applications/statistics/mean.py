"""The Karcher mean and the geometric median of frames, or of their spans."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from ..._manifold.geometries import Geometry
from ..._manifold.stiefel import CanonicalStiefel, ComplexCanonicalStiefel, get_geometry
from ..._validation.groups import validate_groups
from ..._validation.options import check_bool, check_weights_dims, normalize_weights
from ..._validation.xarray_dims import broadcast_by_name, get_dims, transpose_like
from ..variance import MeanResult
from .center import find_center
from .descent import SolverOptions
from .grouped_centers import find_group_centers

_AXIS_HINT = (
    "If points has more batch axes, pass the one to average over as axis=. "
    "Wrap a single point in a list."
)


def karcher_mean(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel,
    points: ArrayLike | Iterable[ArrayLike],
    weights: ArrayLike | Iterable[float] | None = None,
    *,
    axis: int | None = None,
    subspace: bool = False,
    initial_point: ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    verbosity: int = 0,
) -> MeanResult:
    """Return the mean: the point ``m`` that minimizes ``Σ wᵢ dist(m, points[i])²``.

    This is the Riemannian center of mass of Karcher (1977). For widely spread points it is
    the best of several descents. Frames from an SVD or ``eigh`` need ``align`` first.

    Args:
        manifold: A ``CanonicalStiefel`` or ``ComplexCanonicalStiefel``.
        points: ``N`` points, as a sequence or stacked along the first axis.
        weights: ``N`` nonnegative numbers, not all zero, which are normalized to sum to 1.
            Uniform by default. With ``axis``, they may also have the batch shape of
            ``points``.
        axis: The axis of ``points`` to average over. The other batch axes are kept, and
            each group along ``axis`` gets the same result as in a separate call.
        subspace: Average the spans of any bases of full rank, on the Grassmann manifold.
            The returned basis is the one nearest to ``initial_point`` if that is given,
            and otherwise to the largest-weight point.
        initial_point: The only start, which selects a local minimum. By default the first
            start is the frame nearest to the weighted average, or the dominant subspace.
        tolerance: Bound on the gradient norm ``‖Σ wᵢ log(m, points[i])‖``. By default
            1e-10.
        max_iterations: The maximum number of iterations. By default 500.
        verbosity: 1 prints the termination reason, and 2 also prints each iteration.

    Returns:
        A ``MeanResult``. Its ``point`` has the shape of one point, preceded by any batch
        axes that ``axis`` keeps.

    Raises:
        ValueError: If a point, a weight or an option is invalid.
        ConvergenceError: If ``tolerance`` is not met. Its ``iterate`` is the best point.

    Warns:
        AlignmentWarning: If the frames look unaligned.

    Example:
        >>> from stiefel_canonical import CanonicalStiefel, karcher_mean
        >>> mean = karcher_mean(CanonicalStiefel(2, 1), [[[1], [0]], [[0], [1]]], [2, 1])
        >>> mean.point.T.round(3)
        array([[0.866, 0.5  ]])
    """
    geometry = get_geometry(manifold, check_bool("subspace", subspace))
    options = SolverOptions.from_arguments(tolerance, max_iterations, verbosity)
    return _compute_center(
        geometry, points, weights, initial_point, axis, options, squared=True
    )


def geometric_median(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel,
    points: ArrayLike | Iterable[ArrayLike],
    weights: ArrayLike | Iterable[float] | None = None,
    *,
    axis: int | None = None,
    subspace: bool = False,
    initial_point: ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    verbosity: int = 0,
) -> MeanResult:
    """Return the median: the point ``m`` that minimizes ``Σ wᵢ dist(m, points[i])``.

    The influence of an outlier is bounded by its weight. The median may be one
    of the points; for two of equal weight it is their midpoint. See Fletcher,
    Venkatasubramanian and Joshi (2009).

    Args:
        manifold: A ``CanonicalStiefel`` or ``ComplexCanonicalStiefel``.
        points: ``N`` points, as a sequence or stacked along the first axis.
        weights: ``N`` nonnegative numbers, not all zero, as for ``karcher_mean``.
        axis: The axis of ``points`` to reduce. The other batch axes are kept.
        subspace: Take the median of the spans of any bases of full rank.
        initial_point: The only start, which selects a local minimum.
        tolerance: Bound on the norm of the gradient, which sums unit vectors toward the
            points, up to its rounding error. By default 1e-10.
        max_iterations: The maximum number of iterations. By default 500.
        verbosity: 1 prints the termination reason, and 2 also prints each iteration.

    Returns:
        A ``MeanResult``. Its ``point`` has the shape of one point, preceded by any batch
        axes that ``axis`` keeps.

    Raises:
        ValueError: If a point, a weight or an option is invalid.
        ConvergenceError: If ``tolerance`` is not met. Its ``iterate`` is the best point.

    Warns:
        AlignmentWarning: If the frames look unaligned.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel, geometric_median
        >>> frames = [[[np.cos(t)], [np.sin(t)]] for t in (0.1, 0.2, 1.5)]
        >>> median = geometric_median(CanonicalStiefel(2, 1), frames)
        >>> np.arcsin(median.point[1]).round(12)
        array([0.2])
    """
    geometry = get_geometry(manifold, check_bool("subspace", subspace))
    options = SolverOptions.from_arguments(tolerance, max_iterations, verbosity)
    return _compute_center(
        geometry, points, weights, initial_point, axis, options, squared=False
    )


def _compute_center(
    geometry: Geometry,
    points: Any,
    weights: Any,
    start: Any,
    axis: int | None,
    options: SolverOptions,
    *,
    squared: bool,
) -> MeanResult:
    """Validate the arguments, compute the center, and report any warning or error."""
    space = geometry.space
    check_weights_dims(points, weights, axis)
    weights = transpose_like(points, weights)
    dims = get_dims(points)
    if axis is None:
        points = space.validate_set("points", points, _AXIS_HINT)
        weights = normalize_weights(weights, (len(points.values),))
        if start is not None:
            (start,) = broadcast_by_name(start, dims=dims)
            start = space.validate_point("initial_point", start)
        outcome = find_center(geometry, points, weights, start, options, squared=squared)
    else:
        points = space.validate_stack("points", points)
        groups = validate_groups(space, points, weights, start, axis, dims)
        outcome = find_group_centers(geometry, groups, options, squared=squared)
    return outcome.unwrap_result()
