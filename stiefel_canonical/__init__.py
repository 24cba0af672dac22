"""The Stiefel manifold under the canonical metric, for Pymanopt.

It adds what Pymanopt's ``Stiefel`` lacks, a logarithm and a distance, and builds means
and interpolation of frames and subspaces on them.
"""

from ._applications.alignment.align import align
from ._applications.common_basis import common_basis
from ._applications.interpolation.interpolant import Interpolant
from ._applications.interpolation.interpolate import interpolate
from ._applications.statistics.mean import geometric_median, karcher_mean
from ._applications.statistics.pairwise_distances import pairwise_distances
from ._applications.variance import MeanResult
from ._autodiff.differentiable import differentiable
from ._autodiff.geometry import DifferentiableGeometry
from ._autodiff.interpolants import DifferentiableInterpolant
from ._errors import AccuracyWarning, AlignmentWarning, ConvergenceError
from ._manifold.results import LogResult
from ._manifold.stiefel import CanonicalStiefel, ComplexCanonicalStiefel

__version__ = "0.8.0"

__all__ = [
    "AccuracyWarning",
    "AlignmentWarning",
    "CanonicalStiefel",
    "ComplexCanonicalStiefel",
    "ConvergenceError",
    "DifferentiableGeometry",
    "DifferentiableInterpolant",
    "Interpolant",
    "LogResult",
    "MeanResult",
    "align",
    "common_basis",
    "differentiable",
    "geometric_median",
    "interpolate",
    "karcher_mean",
    "pairwise_distances",
]
