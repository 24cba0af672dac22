"""The registry of interpolation methods: their options, limits and fit functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ..._errors import AccuracyWarning
from ..._validation.options import check_choice, check_positive_integer
from ..common.nodes import MAX_SCATTERED_NODES, Nodes
from .bspline.projected import DEFAULT_DEGREE, DEGREES, EntrywiseSpline, ProjectedSpline
from .evaluation.evaluators import FitData, FitResult
from .gauge.procrustes import fix_gauge_in_place
from .piecewise.grid import GridInterpolant
from .sampling.aliasing import check_aliasing
from .tangent_space.polynomial import MAX_POLYNOMIAL_NODES
from .tangent_space.radial import DEFAULT_KERNEL, KERNELS
from .tangent_space.tangent_interpolant import fit_in_tangent_space

#: Appended to each warning about the samples if the method has ``amplifies_noise``.
RINGING_HINT = (
    "With method='bspline' such an error also spreads to the neighboring cells. The "
    "default method='spline' keeps it local."
)


class FitOptions(NamedTuple):
    """The options of an interpolant. Pickles store them as a dictionary."""

    method: str
    subspace: bool
    extrapolate: bool
    kernel: str | None
    period: Any = None
    degree: int | None = None
    #: Whether the bases are multiplied by their singular values, as pickles store them.
    is_weighted: bool = False


class MethodSpec(NamedTuple):
    """The fit function and the capabilities of one interpolation method."""

    fit: Callable[[FitData, FitOptions], FitResult]
    #: The keys of ``_UNSUPPORTED_OPTION_HINTS`` that the method accepts.
    supported_options: tuple[str, ...]
    needs_grid: bool = True
    #: Maximum sample count along an axis, or in total if ``needs_grid`` is False.
    max_samples: float = float("inf")
    max_order: int = 1
    #: Whether the method amplifies and propagates the noise of nearly coincident samples.
    amplifies_noise: bool = False
    #: Whether the method takes logarithms at one center, instead of between neighbors.
    in_tangent_space: bool = False

    def check_sample_count(self, name: str, nodes: Nodes) -> None:
        """Raise ``ValueError`` if the number of ``nodes`` exceeds ``max_samples``."""
        count = max(map(len, nodes.axes or [nodes.order]))
        if count > self.max_samples:
            scope = " along an axis" if self.needs_grid else ""
            raise ValueError(
                f"method={name!r} takes at most {self.max_samples} samples{scope}, got "
                f"{count}. Use fewer, or method='spline' for one parameter or a grid."
            )


def _fit_piecewise(data: FitData, options: FitOptions) -> FitResult:
    gauge = None
    warnings: list[UserWarning] = []
    if data.samples.geometry.is_quotient:
        gauge, warnings = fix_gauge_in_place(data, affects_subspaces=False)
    grid = GridInterpolant.from_data(data, gauge, is_spline=options.method == "spline")
    return grid, warnings + check_aliasing(data.nodes, data.axes[0], data.samples)


def _fit_bspline(data: FitData, options: FitOptions) -> FitResult:
    axes, samples = data.axes, data.samples
    warnings: list[UserWarning] = []
    if samples.geometry.is_quotient:
        gauge, warnings = fix_gauge_in_place(data, affects_subspaces=True)
        axes, frames = gauge.double_reflecting_periods(axes, samples.points)
        samples = replace(samples, points=frames)
    spline = EntrywiseSpline(axes, samples, options.degree or DEFAULT_DEGREE)
    if not data.is_unpickled:
        spline.check_samples(samples.points)
    evaluator = ProjectedSpline(spline, samples.geometry.mass)
    if spline.is_resolved:
        return evaluator, warnings
    message = (
        "The samples are not resolved by the B-spline: between them it deviates strongly "
        "from the manifold. They may be too coarse, or noisy and unevenly spaced. Sample "
        f"more densely if possible. {RINGING_HINT}"
    )
    return evaluator, [AccuracyWarning(message), *warnings]


def _fit_tangent(data: FitData, options: FitOptions) -> FitResult:
    return fit_in_tangent_space(data.nodes, data.samples, options.kernel)


_METHOD_SPECS = {
    "geodesic": MethodSpec(_fit_piecewise, ("period",)),
    "spline": MethodSpec(_fit_piecewise, ("period", "velocities")),
    "bspline": MethodSpec(
        _fit_bspline, ("period", "degree"), max_order=2, amplifies_noise=True
    ),
    "polynomial": MethodSpec(
        _fit_tangent, (), max_samples=MAX_POLYNOMIAL_NODES, in_tangent_space=True
    ),
    "rbf": MethodSpec(
        _fit_tangent,
        ("kernel",),
        needs_grid=False,
        max_samples=MAX_SCATTERED_NODES,
        in_tangent_space=True,
    ),
}
#: For each method-specific argument, the error text for methods that do not support it.
_UNSUPPORTED_OPTION_HINTS = {
    "degree": "has no degree. Use method='bspline', or omit it.",
    "kernel": "has no kernel. Use method='rbf', or omit it.",
    "period": "takes no period. Use method='spline', 'bspline' or 'geodesic', for one "
    "parameter or a grid.",
    "velocities": "cannot match velocities. Use method='spline'.",
}


def resolve_method(
    options: FitOptions, velocities: object
) -> tuple[MethodSpec, FitOptions]:
    """Validate ``options``. Return the method's spec, and ``options`` with its defaults.

    Pickles store the defaults too, so that a later change of a default does not affect
    them.
    """
    spec = _METHOD_SPECS[check_choice("method", options.method, _METHOD_SPECS)]
    arguments = options._asdict() | {"velocities": velocities}
    for name, hint in _UNSUPPORTED_OPTION_HINTS.items():
        if arguments[name] is not None and name not in spec.supported_options:
            raise ValueError(f"method={options.method!r} {hint}")
    if options.is_weighted and not options.subspace:
        raise ValueError(
            "singular_values require subspace=True, got subspace=False. Pass "
            "subspace=True, or omit them if the individual columns are meaningful."
        )
    if options.is_weighted and velocities is not None:
        raise ValueError("velocities and singular_values are exclusive. Omit one of them.")
    if "degree" in spec.supported_options:
        degree = DEFAULT_DEGREE if options.degree is None else options.degree
        if check_positive_integer("degree", degree) not in DEGREES:
            raise ValueError(f"degree must be 1, 3 or 5, got {degree}.")
        options = options._replace(degree=int(degree))
    if "kernel" in spec.supported_options:
        kernel = DEFAULT_KERNEL if options.kernel is None else options.kernel
        options = options._replace(kernel=check_choice("kernel", kernel, KERNELS))
    return spec, options
