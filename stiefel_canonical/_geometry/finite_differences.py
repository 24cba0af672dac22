"""Step sizes for central differences of curves of frames.

The geometry varies on the scale of one radian, regardless of a parameter's units. So the
step size is chosen to give a fixed displacement of the frames.
"""

import numpy as np

from .._core.matrices import Array

#: Target displacement, at which truncation and rounding errors are both about 1e-10.
_DISPLACEMENT = 3e-5
#: A slope limiter can vary within one grid cell as much as the frames do. If one is applied
#: to the result, the step is at most this fraction of the cell.
_MAX_CELL_FRACTION = 1e-4
#: Lower bound on the displacement, below which rounding errors would dominate.
_MIN_DISPLACEMENT = 2e-6
#: Lower speeds are indistinguishable from rounding error.
_MIN_SPEED = 1e-14


def compute_step_sizes(speeds: Array, *, is_limited: bool = False) -> Array:
    """Return step sizes for ``speeds``. Set ``is_limited`` if a slope limiter follows."""
    displacement: Array | float = _DISPLACEMENT
    if is_limited:
        cell_limits = _MAX_CELL_FRACTION * speeds
        displacement = np.clip(cell_limits, _MIN_DISPLACEMENT, _DISPLACEMENT)
    return displacement / np.maximum(speeds, _MIN_SPEED)
