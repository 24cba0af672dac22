"""Fixtures, assertion helpers and Hypothesis profiles for all tests."""

import itertools
import os
import re
import subprocess
import sys
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from stiefel_canonical import CanonicalStiefel, ComplexCanonicalStiefel
from stiefel_canonical._geometry import dispatch

from . import oracles

settings.register_profile(
    "quick",
    max_examples=400,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("exhaustive", settings.get_profile("quick"), max_examples=100_000)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--numpy-only", action="store_true", help="disable the extension")
    parser.addoption("--no-skips", action="store_true", help="fail if a test is skipped")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_configure(config):
    # There is one process for each core, so BLAS needs no threads of its own.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if config.getoption("--numpy-only"):
        dispatch.extension = None
        directories = [str(Path(__file__).with_name("numpy_only")), os.getenv("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, directories))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for library in {"jax", "torch"}.intersection(getattr(item, "fixturenames", [])):
            item.add_marker(library)


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def parametrize_product(**parameters):
    """Parametrize by a Cartesian product. A subset that covers every value is not slow."""
    sizes = [len(values) for values in parameters.values()]
    quick_indices = {tuple(i % size for size in sizes) for i in range(max(sizes))}
    cases = [
        pytest.param(
            *(values[i] for values, i in zip(parameters.values(), index, strict=True)),
            marks=() if index in quick_indices else pytest.mark.slow,
        )
        for index in itertools.product(*map(range, sizes))
    ]
    return pytest.mark.parametrize(list(parameters), cases)


def assert_warns_if(condition, match):
    """Expect a warning that matches ``match`` if ``condition`` is true, otherwise none."""
    return pytest.warns(UserWarning, match=match) if condition else nullcontext()


@contextmanager
def assert_warnings(*patterns):
    """Expect one warning for each pattern, in this order, and no other."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == len(patterns), messages
    assert all(map(re.search, patterns, messages, strict=False)), messages


def run_python(program, hidden_modules=("jax", "torch"), cwd=None, **environment):
    """Return the stdout of ``program``. ``hidden_modules`` would slow the import."""
    preamble = f"""
import sys
sys.modules.update(dict.fromkeys({hidden_modules!r}))
import pymanopt
for name in {hidden_modules!r}:
    del sys.modules[name]
"""
    command = [sys.executable, "-c", preamble + program]
    environment = os.environ | environment
    return subprocess.check_output(command, cwd=cwd, env=environment, encoding="utf-8")


#: p = 1, 2p < n, 2p = n, 2p > n, p = n − 1 and p = n.
SIZES = [(5, 1), (9, 3), (8, 4), (7, 5), (3, 2), (4, 4)]


class FrameFactory(NamedTuple):
    """Creates manifolds and random arrays of one shape and scalar type."""

    n: int
    p: int
    is_complex: bool
    rng: Any

    def make_manifold(self, **options):
        manifold_class = ComplexCanonicalStiefel if self.is_complex else CanonicalStiefel
        return manifold_class(self.n, self.p, **options)

    def draw_frame(self, *batch_shape):
        return oracles.draw_frame(
            self.rng, *batch_shape, self.n, self.p, is_complex=self.is_complex
        )

    def draw_rotation(self, size, *batch_shape):
        return oracles.draw_frame(
            self.rng, *batch_shape, size, size, is_complex=self.is_complex
        )

    def draw_ambient(self, *batch_shape):
        return oracles.draw_gaussian(
            self.rng, (*batch_shape, self.n, self.p), self.is_complex
        )

    def draw_tangent(self, U, length=1.0):
        if U.ndim > 2:
            return np.stack([self.draw_tangent(frame, length) for frame in U])
        return oracles.draw_tangent(self.rng, U, length)

    def draw_neighbor(self, U, length=1.0):
        if U.ndim > 2:
            return np.stack([self.draw_neighbor(frame, length) for frame in U])
        return oracles.exp(U, self.draw_tangent(U, length))

    def draw_samples(self, count, length):
        center = self.draw_frame()
        return np.stack([self.draw_neighbor(center, length) for _ in range(count)])


@pytest.fixture
def rng():
    np.random.seed(0)
    return np.random.default_rng(0)


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def is_complex(request):
    return request.param


@pytest.fixture(params=SIZES, ids=str)
def factory(request, is_complex, rng):
    """A factory for each of ``SIZES``, real and complex."""
    return FrameFactory(*request.param, is_complex, rng)


@pytest.fixture
def tall_factory(is_complex, rng):
    """A factory for St(12, 3), real and complex."""
    return FrameFactory(12, 3, is_complex, rng)
