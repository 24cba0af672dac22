"""Finite differences on nonuniform knots, as linear combinations of the secant slopes."""

from typing import NamedTuple, Self

import numpy as np

from ...._core.matrices import Array

#: The number of knots in a difference. Four would keep the spline's fourth order; five
#: make it symmetric and more accurate.
STENCIL_SIZE = 5
#: Number of additional knots on either side on which an interval depends.
STENCIL_RADIUS = STENCIL_SIZE // 2
#: The radius of the one-sided stencil next to a boundary or a jump.
MAX_STENCIL_RADIUS = STENCIL_SIZE - 2


class Stencils(NamedTuple):
    """One stencil of consecutive knots for each selected sample."""

    #: The index of each stencil's first knot.
    first: Array
    #: The knots of each stencil, of shape ``(samples, size)``.
    knots: Array
    #: The index of the selected sample within its stencil.
    center_index: Array
    #: The lengths of the intervals in each stencil.
    gaps: Array

    @classmethod
    def from_knots(cls, knots: Array, samples: Array) -> Self:
        """Return stencils centered on the indices ``samples``, shifted at boundaries."""
        size = min(STENCIL_SIZE, len(knots))
        first = np.clip(samples - size // 2, 0, len(knots) - size)
        knots = knots[first[:, None] + np.arange(size)]
        return cls(first, knots, samples - first, np.diff(knots))

    def get_adjacent_gaps(self) -> Array:
        """Return the gaps before and after each sample; at a boundary, one gap twice."""
        positions = np.clip(self.center_index[:, None] - [1, 0], 0, self.gaps.shape[1] - 1)
        return np.take_along_axis(self.gaps, positions, axis=1)

    def get_sorted_offsets(self) -> Array:
        """Return the distances of the knots from each sample, starting with zero."""
        centers = np.take_along_axis(self.knots, self.center_index[:, None], axis=1)
        return np.sort(np.abs(self.knots - centers))

    def compute_weights(self) -> Array:
        """Return the weights of the secants in the interpolating polynomial's derivative.

        The shape is ``(size, samples, size − 1)``. Entry 0 of the first axis uses all
        knots. Entry ``j + 1`` omits the ``j``-th of the other knots.
        """
        count, size = self.knots.shape
        rows = np.arange(count)[:, None]
        positions = np.arange(size - 1)
        others = self.knots[rows, positions + (positions >= self.center_index[:, None])]
        x = others - self.knots[rows, self.center_index[:, None]]
        # With the sample at 0, Lagrange's polynomial j has the derivative
        # (1 / xⱼ) ∏ xₘ / (xₘ − xⱼ) there, where m runs over the other knots.
        is_diagonal = positions[:, None] == positions
        distances = others[:, None] - others[:, :, None]
        ratios = np.where(is_diagonal, 1, x[:, None] / np.where(is_diagonal, 1, distances))
        left_out = np.arange(-1, size - 1)[:, None, None] == positions
        products = np.where(left_out[:, :, None], 1, ratios).prod(axis=-1)
        derivatives = np.where(left_out, 0, products / x)
        # The step over an interval contributes to the offset of every knot beyond it.
        suffix_sums = derivatives[..., ::-1].cumsum(axis=-1)[..., ::-1]
        return np.where(x > 0, suffix_sums, -derivatives.cumsum(axis=-1)) * self.gaps
