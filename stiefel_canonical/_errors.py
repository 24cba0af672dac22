"""The package's exception and warnings. Stored pickles name this module."""

import sys
import warnings
from typing import Any

_INTERNAL_PREFIXES = "stiefel_canonical.", "pymanopt.", "autograd.", "jax.", "torch."


class ConvergenceError(RuntimeError):
    """An iteration stopped before it met its tolerance.

    Attributes:
        iterate: The last iterate. For a logarithm, a tangent vector with the
            shape of the result; in a stack, the pairs that converged are final. For
            a mean, the best point so far.
        residual: ``‖C‖`` of the pair that failed, or the mean's gradient norm.
        index: The index of the first pair that failed, as a tuple that indexes
            ``iterate``. For means along an ``axis``, that of the first group. ``None`` for
            a single pair or mean.

    Example:
        >>> from stiefel_canonical import CanonicalStiefel, ConvergenceError
        >>> manifold = CanonicalStiefel(8, 3)
        >>> a, b = manifold.random_point(), manifold.random_point()
        >>> try:
        ...     manifold.solve_log(a, b, max_iterations=1)
        ... except ConvergenceError as error:
        ...     print(error.iterate.shape, error.residual > 0, error.index)
        (8, 3) True None
    """

    def __init__(
        self,
        message: str,
        iterate: Any = None,
        residual: float = float("nan"),
        index: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(message)
        self.iterate = iterate
        self.residual = residual
        self.index = index


class AlignmentWarning(UserWarning):
    """Frames appear to differ by the sign or order ambiguity of an SVD or ``eigh``.

    A column is reversed or swapped, the samples are discontinuous as when a mode crosses
    the truncation rank, or the bases on a grid have no continuous gauge. The frames are
    used as given. If the difference is intended, filter that message by its prefix.

    Example:
        >>> import warnings
        >>> from stiefel_canonical import CanonicalStiefel, interpolate
        >>> quarter_turn = [[[1, 0], [0, 1]], [[0, -1], [1, 0]]]
        >>> with warnings.catch_warnings():
        ...     warnings.filterwarnings("ignore", "The frames look unaligned")
        ...     curve = interpolate(CanonicalStiefel(2, 2), [0, 90], quarter_turn)
        >>> curve(30)[:, 0].round(3)
        array([0.866, 0.5  ])
    """


class AccuracyWarning(UserWarning):
    """A result may be inaccurate: the samples, the mass or the start do not suit a method.

    Example:
        >>> import warnings
        >>> from stiefel_canonical import AccuracyWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", AccuracyWarning)
    """


def warn(warning: UserWarning) -> None:
    """Emit ``warning`` at the nearest caller outside this package and its backends."""
    frame: Any = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INTERNAL_PREFIXES):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)
