"""The function ``interpolate``. Stored pickles name ``restore`` in this module."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._core.matrices import Array
from ..._errors import warn
from ..._manifold import stiefel
from ..._manifold.stiefel import CanonicalStiefel, ComplexCanonicalStiefel
from ..._validation.arrays import Argument
from ..._validation.manifold_spec import ManifoldSpec
from ..._validation.options import check_bool
from ..._validation.parameters import validate_periods
from ..._validation.singular_values import validate_singular_values
from ..._validation.xarray_dims import move_sample_dim_first, transpose_like
from ..common.nodes import Nodes, validate_nodes
from . import weighted
from .cross_validation import CrossValidation
from .evaluation.evaluators import FitData, LiftedEvaluator
from .interpolant import Domain, Interpolant, InterpolantState
from .methods import RINGING_HINT, FitOptions, MethodSpec, resolve_method
from .sampling.edges import Edges, check_edges
from .sampling.periodic_axes import make_axes
from .sampling.samples import copy_samples
from .tangent_space.radial import KernelName


def interpolate(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel,
    parameters: ArrayLike | Iterable[ArrayLike],
    points: ArrayLike | Iterable[ArrayLike],
    *,
    method: Literal["spline", "bspline", "geodesic", "polynomial", "rbf"] | str = "spline",
    velocities: ArrayLike | Iterable[ArrayLike] | None = None,
    subspace: bool = False,
    extrapolate: bool = False,
    kernel: KernelName | str | None = None,
    period: float | Iterable[float | None] | None = None,
    degree: Literal[1, 3, 5] | int | None = None,
    singular_values: ArrayLike | Iterable[ArrayLike] | None = None,
) -> Interpolant:
    """Return a function ``c`` with ``c(parameters[i]) = points[i]``.

    ``c`` returns one point for one parameter, and a stack for an array of parameters. It
    has the methods ``derivative`` and ``leave_one_out``, which estimates its error. It
    stores a copy of NumPy samples, and can be pickled.

    Args:
        manifold: A ``CanonicalStiefel`` or ``ComplexCanonicalStiefel``.
        parameters: ``N ≥ 2`` distinct values, in any order, of shape ``(N,)`` or
            ``(N, d)``; the function then takes shape ``(..., d)``. Several parameters
            must fill a grid, except for ``"rbf"``.
        points: ``N`` points, as a sequence or stacked along the first axis.
        method: ``"spline"`` is local and of fourth order, and limits its slopes where the
            samples are graded or noisy. ``"bspline"`` projects a B-spline through the
            entries on the manifold; it is much faster, but needs smooth, resolved data.
            ``"geodesic"`` is piecewise geodesic and of second order. ``"polynomial"`` and
            ``"rbf"`` fit Lagrange's polynomial or radial functions in the tangent space at
            the mean.
        velocities: For ``"spline"`` in one parameter, the ``N`` derivatives with respect
            to it, each tangent at its point. By default they are estimated.
        subspace: Interpolate the spans of any bases of full rank. The function returns
            an orthonormal basis. That varies continuously, except with ``singular_values``,
            where a low-weight mode can change sign between samples.
        extrapolate: Allow parameters outside the sampled range of each axis.
        kernel: For ``"rbf"``, a kernel of SciPy's ``RBFInterpolator``. By default
            ``"thin_plate_spline"``; ``"quintic"`` is more accurate on smooth data.
        period: For ``"spline"``, ``"bspline"`` and ``"geodesic"``, the length after which
            the points repeat: one number for all parameters, or one entry for each, with
            ``None`` for those that have no period. Samples at both of its ends must agree.
        degree: For ``"bspline"``, 1, 3 or 5. By default 3. An axis with too few samples
            uses the highest possible degree.
        singular_values: With ``subspace=True``, the singular values ``s`` of POD bases: one
            row for each point and one value for each column, in any order and scale. Each
            mode is weighted by its value, so that low-weight modes cannot corrupt the
            others. A basis ``V`` represents ``V * s``, but if the columns of all samples
            are orthogonal, their norms are ignored. A zero marks an absent column, whose
            entries are ignored.

    Returns:
        An ``Interpolant``. Its values have shape ``(..., n, p)``, or ``(..., k, n, p)``.

    Raises:
        ValueError: If a point, a parameter, a velocity or an option is invalid, or the
            result would not reproduce ``points``.

    Warns:
        AlignmentWarning: If neighboring frames look unaligned, the samples jump, or a
            grid has no continuous basis.
        AccuracyWarning: If the samples are too spread for one tangent space, make the
            polynomial ill-conditioned, are too far apart for their velocities, or are not
            resolved by the B-spline. The absence of a warning does not imply that the
            samples are dense enough; check that with ``leave_one_out``.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel, interpolate
        >>> frames = [[[np.cos(t)], [np.sin(t)]] for t in (0, 1, 2)]
        >>> curve = interpolate(CanonicalStiefel(2, 1), [0, 1, 2], frames)
        >>> curve(np.pi / 3).T.round(3)
        array([[0.5  , 0.866]])
    """
    if isinstance(extrapolate, str) and extrapolate == "periodic":
        raise ValueError(
            "extrapolate must be True or False, got 'periodic'. For a periodic parameter, "
            "omit it and pass period=, the length after which the points repeat."
        )
    subspace = check_bool("subspace", subspace)
    extrapolate = check_bool("extrapolate", extrapolate)
    parameters = move_sample_dim_first(points, parameters)
    velocities = transpose_like(points, velocities)
    singular_values = transpose_like(points, singular_values)
    is_weighted = singular_values is not None
    options = FitOptions(method, subspace, extrapolate, kernel, period, degree, is_weighted)
    geometry = stiefel.get_geometry(manifold, subspace)
    spec, options = resolve_method(options, velocities)
    point_set = geometry.space.validate_set("points", points)
    nodes = validate_nodes(parameters, len(point_set.values), needs_grid=spec.needs_grid)
    spec.check_sample_count(method, nodes)
    velocity_set = _validate_velocities(geometry.space, velocities, nodes)
    periods = validate_periods(period, len(nodes.axes))

    roots = None
    if is_weighted:
        *factors, _, p = geometry.space.shape
        values = validate_singular_values(singular_values, (len(nodes.order), *factors, p))
        roots = weighted.find_central_samples(nodes) if spec.in_tangent_space else [0]
        samples = weighted.make_weighted_bases(geometry, point_set, values, nodes, roots)
    else:
        samples = copy_samples(geometry, point_set, velocity_set, nodes)
    axes = make_axes(nodes, periods, samples, is_strict=spec.amplifies_noise)
    edges = Edges.from_nodes(nodes, axes, samples)

    sample_warnings = check_edges(nodes, axes, samples, edges)
    if spec.amplifies_noise:
        sample_warnings = [type(w)(f"{w} {RINGING_HINT}") for w in sample_warnings]
    data = FitData(nodes, axes, samples, edges, roots)
    interpolant, fit_warnings = _fit_interpolant(manifold, spec, options, data)
    for warning in sample_warnings + fit_warnings:
        warn(warning)
    return interpolant


def restore(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel,
    parameters: Array,
    points: Array,
    velocities: Array | None,
    options: dict[str, Any],
) -> Interpolant:
    """Rebuild a pickled interpolant, without repeating the warnings of its first fit."""
    spec, resolved = resolve_method(FitOptions(**options), velocities)
    geometry = stiefel.get_geometry(manifold, resolved.subspace)
    point_set = geometry.space.validate_set("points", points)
    nodes = validate_nodes(parameters, len(points), needs_grid=spec.needs_grid)
    velocity_set = _validate_velocities(geometry.space, velocities, nodes)
    periods = validate_periods(resolved.period, len(nodes.axes))

    roots = None
    if resolved.is_weighted:  # The points are multiplied by their singular values.
        roots = [0]
        if spec.in_tangent_space:
            roots = weighted.recover_centers(geometry.space, points, nodes)
        samples = weighted.make_weighted_bases(geometry, point_set, None, nodes, roots)
    else:
        samples = copy_samples(geometry, point_set, velocity_set, nodes)
    axes = make_axes(nodes, periods, samples, is_strict=False)
    edges = Edges.from_nodes(nodes, axes, samples)
    data = FitData(nodes, axes, samples, edges, roots, is_unpickled=True)
    interpolant, _ = _fit_interpolant(manifold, spec, resolved, data)
    return interpolant


def _fit_interpolant(
    manifold: stiefel.CanonicalStiefelBase,
    spec: MethodSpec,
    options: FitOptions,
    data: FitData,
) -> tuple[Interpolant, list[UserWarning]]:
    """Return the interpolant through the validated ``data``, and the fit's warnings."""
    nodes, samples = data.nodes, data.samples
    if samples.is_weighted:
        spec = spec._replace(fit=partial(weighted.fit_weighted, spec))
    evaluator, warnings = spec.fit(data, options)

    periods = [axis.period for axis in data.axes] or [None] * nodes.parameters_2d.shape[1]
    options = options._replace(period=periods if any(periods) else None)
    state = InterpolantState(
        LiftedEvaluator(evaluator, samples.lift),
        spec.max_order,
        stiefel.get_geometry(manifold).space,
        samples.dask_arrays is not None,
        Domain.from_parameters(nodes.raw_parameters, periods, options.extrapolate),
        partial(_reduce_for_pickle, stiefel.copy_as_base_class(manifold), data, options),
        CrossValidation(spec, options, data).compute_errors,
        _format_summary(options.method, nodes, periods),
    )
    return Interpolant(state), warnings


def _reduce_for_pickle(
    manifold: stiefel.CanonicalStiefelBase, data: FitData, options: FitOptions
) -> tuple[Any, ...]:
    """Return ``restore`` and its arguments, with the samples in input order."""
    arrays = [data.nodes.raw_parameters, *data.samples.get_full_arrays()]
    if (np.diff(data.nodes.order) < 0).any():
        arrays = [None if X is None else X[np.argsort(data.nodes.order)] for X in arrays]
    return restore, (manifold, *arrays, options._asdict())


def _format_summary(method: str, nodes: Nodes, periods: list[float | None]) -> str:
    ranges = [
        f"[{x.min():.12g}, {x.max():.12g}]" + (f" with period {period:g}" if period else "")
        for x, period in zip(nodes.parameters_2d.T, periods, strict=True)
    ]
    return f"method={method!r}, {len(nodes.order)} samples in {' x '.join(ranges)}"


def _validate_velocities(space: ManifoldSpec, values: Any, nodes: Nodes) -> Argument | None:
    if values is None:
        return None
    count, dimensions = nodes.parameters_2d.shape
    if dimensions > 1:
        raise ValueError(
            f"velocities require one parameter, got {dimensions}. On a grid, omit them."
        )
    velocity_set = space.validate_set("velocities", values)
    if len(velocity_set.values) != count:
        raise ValueError(
            f"velocities must have one item for each point, got {len(velocity_set.values)} "
            f"velocities for {count} points."
        )
    return velocity_set
