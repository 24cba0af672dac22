"""The interpolant of the methods ``"geodesic"`` and ``"spline"``.

The parameters enter through polynomials, which are differentiated exactly. Only the
subsequent manifold operations are differenced.
"""

from dataclasses import dataclass
from typing import Self, override

import numpy as np

from ...._core.matrices import Array, scale_stack
from ...._tall_arrays.columns import make_packed_copy
from ..evaluation.evaluators import Evaluator, FitData
from ..gauge.procrustes import Gauge, transport_along_line
from ..gauge.reference_basis import ReferenceBasis
from ..sampling.axes import Axis
from .curve import CurveBuilder
from .grid_evaluator import GridEvaluator, GridLines


@dataclass(frozen=True)
class GridInterpolant(Evaluator):
    """An interpolant on a grid. A curve is a grid with one axis."""

    lines: GridLines
    #: Determines the basis of a subspace. None for frames and for nonperiodic curves.
    reference: ReferenceBasis | None

    @classmethod
    def from_data(cls, data: FitData, gauge: Gauge | None, *, is_spline: bool) -> Self:
        """Interpolate samples in C order. Bases of subspaces must be gauge-fixed."""
        axes = data.axes
        reference = None
        if gauge is not None and (len(axes) > 1 or axes[0].period is not None):
            reference = ReferenceBasis(data, gauge, is_cubic=is_spline)
        builder = CurveBuilder(data.samples.geometry, is_spline)
        jumps = data.edges.to_grid(data.edges.is_jump, axes)
        curves = _build_line_curves(builder, data, jumps)
        return cls(GridLines(builder, axes, curves, jumps), reference)

    @override
    def evaluate(self, parameters: Array) -> Array:
        x, cycles = self._wrap_parameters(parameters, snap=False)
        frames = GridEvaluator(self.lines, x).compute_frames(1)[:, 0]
        if self.reference is None:
            return frames
        geometry = self.lines.builder.geometry
        return geometry.align_representative(frames, self.reference.evaluate(x, cycles))

    @override
    def differentiate(self, parameters: Array, order: int) -> Array:
        return self._take_differences(parameters, value_count=0)[1]

    @override
    def linearize(self, parameters: Array) -> tuple[Array, Array]:
        # Only weighted bases use this. They are points on a sphere, and need no reference.
        frames, derivatives = self._take_differences(parameters, value_count=1)
        return frames[:, 0], derivatives

    def _take_differences(self, parameters: Array, value_count: int) -> tuple[Array, Array]:
        """Return 0 or 1 unaligned values for each parameter, and the first derivatives."""
        geometry = self.lines.builder.geometry
        x, cycles = self._wrap_parameters(parameters, snap=True)
        evaluator = GridEvaluator(self.lines, x)
        if self.reference is not None:
            center = self.reference.evaluate(x, cycles)
            slopes = [self.reference.evaluate(x, cycles, j) for j in range(len(x))]
            evaluator.speeds[:] = [geometry.space.compute_max_norms(X) for X in slopes]
        frames = evaluator.compute_frames(value_count + 2 * len(x))

        derivatives = np.empty((*parameters.shape, *frames.shape[2:]), frames.dtype)
        for j, axis in enumerate(self.lines.axes):
            steps = evaluator.steps[j]
            pair = frames[:, value_count + 2 * j :][:, :2]
            if self.reference is not None:
                for i, sign in enumerate((-1, 1)):
                    reference = center + scale_stack(sign * steps, slopes[j])
                    pair[:, i] = geometry.align_representative(pair[:, i], reference)
            widths = 2 * steps * np.diff(axis.knots)[axis.find_interval(x[j])]
            derivatives[:, j] = scale_stack(1 / widths, pair[:, 1] - pair[:, 0])
        return frames[:, :value_count], derivatives

    def _wrap_parameters(self, parameters: Array, *, snap: bool) -> Array:
        """Return the wrapped parameters and their cycles, each of shape ``(d, count)``."""
        wrap = Axis.wrap_and_snap if snap else Axis.wrap_parameters
        wrapped = [wrap(axis, parameters[:, j]) for j, axis in enumerate(self.lines.axes)]
        return np.array(wrapped).swapaxes(0, 1)


def _build_line_curves(builder: CurveBuilder, data: FitData, jumps: Array) -> Array:
    """Return an object array of the curves through the grid lines along the last axis."""
    axis = data.axes[-1]
    size = len(axis.values)
    arrays = [X for X in (data.samples.points, data.samples.velocities) if X is not None]
    # Unless the grid has a jump, the gauge was transported along each of these lines.
    is_transported = len(data.axes) == 1 or not jumps.any()
    curves = np.empty(jumps.shape[1:-1], object)
    for i, is_jump in enumerate(jumps[-1].reshape(-1, size)):
        line = [X[i * size : (i + 1) * size] for X in arrays]
        if axis.period is not None or not is_transported:
            line = [make_packed_copy(X, axis.sample_indices) for X in line]
            if builder.geometry.is_quotient:
                transport_along_line(builder.geometry.space, line)
        breaks = np.flatnonzero(is_jump[axis.sample_indices[:-1]])
        curves.flat[i] = builder.build_curve(axis.knots, line, breaks, axis.intervals)
    return curves
