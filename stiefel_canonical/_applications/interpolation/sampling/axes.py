"""The axes of a grid of samples.

Interval ``i`` lies between knots ``i`` and ``i + 1``. A periodic axis is padded at both
ends with periodic copies of its samples, so that no interval of the period is a special
case.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ...._core.matrices import Array
from .stencils import MAX_STENCIL_RADIUS

#: Maximum distance that a parameter is snapped to a knot, as a fraction of its interval.
_MAX_SNAP_FRACTION = 1e-3


class Axis(NamedTuple):
    """The sorted values of one parameter."""

    #: The sampled values, without padding.
    values: Array
    period: float | None
    #: Whether the last sample repeats the first, one period later.
    is_closed: bool
    #: The padded values: ``knots = values[sample_indices] + cycles * period``.
    knots: Array
    sample_indices: Array
    cycles: Array
    #: The indices of the intervals that cover the sampled range, or one period.
    intervals: range
    #: The rounding error of a parameter that was shifted by one period.
    rounding_error: float = 0.0

    @classmethod
    def make_bounded(cls, values: Array) -> Self:
        """Return an axis without a period."""
        indices = np.arange(len(values))
        intervals = range(len(values) - 1)
        return cls(values, None, False, values, indices, np.zeros_like(indices), intervals)

    @classmethod
    def make_periodic(
        cls, values: Array, period: float, error: float, *, is_closed: bool
    ) -> Self:
        """Return a periodic axis. If ``is_closed``, the last value is not used."""
        count = len(values) - 1 if is_closed else len(values)
        padding = MAX_STENCIL_RADIUS
        cycles, indices = np.divmod(np.arange(-padding, count + padding + 1), count)
        knots = values[indices] + cycles * period
        intervals = range(padding, padding + count)
        return cls(values, period, is_closed, knots, indices, cycles, intervals, error)

    def double_period(self) -> Axis:
        """Return a periodic axis whose period spans two periods of this axis."""
        period = self.period or 0.0
        one_period = self.values[: len(self.intervals)]
        values = np.concatenate([one_period, one_period + period])
        error = 2 * self.rounding_error
        return Axis.make_periodic(values, 2 * period, error, is_closed=False)

    def wrap_parameters(self, x: Array) -> tuple[Array, Array]:
        """Return ``x`` shifted into the first period, and the shifts in periods."""
        if self.period is None:
            return x, np.zeros(len(x))
        cycles, remainder = np.divmod(x - self.values[0], self.period)
        return np.where(cycles == 0, x, self.values[0] + remainder), cycles

    def wrap_and_snap(self, x: Array) -> tuple[Array, Array]:
        """Wrap ``x``, and snap values within rounding error below a knot to that knot.

        At a kink, this selects the right derivative in every period.
        """
        wrapped, cycles = self.wrap_parameters(x)
        if self.period is None:
            return wrapped, cycles
        i = self.find_interval(wrapped)
        error = self.rounding_error * (1 + np.abs(cycles))
        error = np.minimum(error, _MAX_SNAP_FRACTION * (self.knots[i + 1] - self.knots[i]))
        should_snap = self.knots[i + 1] - wrapped <= error
        i[should_snap] += 1
        starts_period = i == self.intervals.stop
        i[starts_period] = self.intervals.start
        return np.where(should_snap, self.knots[i], wrapped), cycles + starts_period

    def find_interval(self, x: Array) -> Array:
        """Return the index of the interval that contains each wrapped parameter ``x``."""
        return np.minimum(find_interval(self.knots, x), self.intervals[-1])

    def find_support(self, x: Array, radius: int) -> tuple[range, slice]:
        """Return the intervals that span the wrapped ``x``, and their supporting knots."""
        indices = self.find_interval(x)
        intervals = range(indices.min(), indices.max() + 1)
        return intervals, get_support(intervals, range(len(self.knots) - 1), radius)


def find_interval(knots: Array, parameters: Array) -> Array:
    """Return the interval index of each parameter. The outer intervals are unbounded."""
    return knots[1:-1].searchsorted(parameters, side="right")


def split_at_jumps(count: int, jumps: Iterable[int]) -> list[range]:
    """Split the intervals of ``count`` knots into ranges, isolating each of ``jumps``."""
    cuts = sorted({0, count - 1, *(i + side for i in jumps for side in (0, 1))})
    return [range(first, last) for first, last in pairwise(cuts)]


def get_support(intervals: range, available: range, radius: int) -> slice:
    """Return the slice of knots on which ``intervals``, within ``available``, depend.

    It extends ``radius`` knots to either side. At a boundary the stencils are one-sided, so
    it extends further on the other side.
    """
    first, last = available.start, available.stop
    start = min(intervals.start - radius, last - 2 * radius)
    stop = max(intervals.stop + radius, first + 2 * radius)
    return slice(max(start, first), min(stop, last) + 1)


def group_indices(keys: Array) -> Iterator[tuple[Any, Array]]:
    """Yield each distinct value of the nonempty ``keys``, and the indices that have it."""
    order = keys.argsort(kind="stable")
    keys = keys[order]
    (starts,) = (keys[1:] != keys[:-1]).nonzero()
    return ((keys[a], order[a:b]) for a, b in pairwise([0, *(starts + 1), len(keys)]))
