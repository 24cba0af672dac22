"""Wrappers for the geomstats logarithm and mean, which serve as baselines."""

import contextlib
import logging
import time
import warnings
from unittest import mock

import numpy as np

# geomstats 2.8.0 imports np.trapz, which NumPy has removed.
np.trapz = np.trapezoid

import geomstats.backend  # noqa: E402
from geomstats.geometry.stiefel import Stiefel  # noqa: E402
from geomstats.learning.frechet_mean import FrechetMean  # noqa: E402

logging.getLogger().setLevel(logging.ERROR)


def log(U, W, timeout=np.inf):
    """Return geomstats' logarithm (None if it raises ValueError) and the elapsed time.

    Raise ``TimeoutError`` at the first iteration that starts after ``timeout`` seconds.
    """
    metric, logm = Stiefel(*U.shape[-2:]).metric, geomstats.backend.linalg.logm

    def logm_with_timeout(V):
        if time.perf_counter() - start > timeout:
            raise TimeoutError
        return logm(V)

    result = None
    with mock.patch.object(geomstats.backend.linalg, "logm", logm_with_timeout):
        start = time.perf_counter()
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore")
            result = metric.log(W, U)
        return result, time.perf_counter() - start


def compute_mean(frames):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return FrechetMean(Stiefel(*frames.shape[1:])).fit(frames).estimate_
