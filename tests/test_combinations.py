"""Random combinations of options, with thresholds so small that every code path runs.

The oracles are the item-by-item result without a mass, at the default thresholds,
and the isometry ``U ↦ R U`` of a mass ``Rᴴ R``.
"""

import sys
from collections import deque
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from stiefel_canonical import (
    align,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)

from . import oracles
from .conftest import FrameFactory
from .curves import METHODS, TwoFlowCurve, compute_error, make_grid
from .oracles import adjoint

#: Each constant is patched in every module that defines or imports it.
SMALL_THRESHOLDS = {
    "BATCH_ENTRIES": 100,
    "MIN_BLOCK_ROWS": 4,
    "_BLOCK_ENTRIES": 8,
    "_MAX_COPIED_ENTRIES": 8,
    "_MIN_FRAME_ENTRIES": 1,
    "_MIN_TOTAL_ENTRIES": 1,
    "_TILE_ENTRIES": 64,
    "_SEGMENT_ENTRIES": 1,
    "_MIN_SEGMENT_SAMPLES": 7,
}
SAMPLE_COUNT = 9
TIMES = np.cumsum([0, 1, 2, 1, 1, 9, 1, 2, 1]) / 20
GRID_NODES = make_grid([0, 0.2, 0.5], [0, 0.3, 0.4])


@contextmanager
def patch_thresholds():
    modules = [
        m for name, m in sys.modules.items() if name.startswith("stiefel_canonical.")
    ]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SMALL_THRESHOLDS.items():
            owners = [module for module in modules if hasattr(module, name)]
            assert owners, f"No module has {name} any more."
            for module in owners:
                patch.setattr(module, name, value)
        yield


class Case(NamedTuple):
    factory: FrameFactory
    k: int
    subspace: bool
    mass: Any
    R: np.ndarray
    container: Any
    is_single: bool
    method: str
    tolerance: float

    def draw_frames(self, a, b=None):
        """Return frames along smooth flows, or with ``subspace`` any bases of them."""
        factory, batch_shape = self.factory, (len(a), self.k)
        frames = np.stack([TwoFlowCurve(factory)(a, b) for _ in range(self.k)], axis=1)
        if self.subspace:
            stretch = factory.rng.choice([0, 1e-4, 0.5]) * factory.rng.random(
                (*batch_shape, 1, factory.p)
            )
            frames = frames * (1 + stretch) @ factory.draw_rotation(factory.p, *batch_shape)
        return frames if self.k > 1 else frames[:, 0]

    def draw_pair(self):
        X = self.draw_frames(TIMES)
        return (X[0], X[-1]) if self.is_single else (X[4], X)

    def to_input(self, X):
        return self.container(np.linalg.solve(self.R, X))

    def make_manifolds(self):
        return self.factory.make_manifold(k=self.k), self.factory.make_manifold(
            k=self.k, mass=self.mass
        )


def to_dask(X):
    return da.from_array(X, chunks=(*X.shape[:-2], -(-X.shape[-2] // 2), -1))


@st.composite
def draw_case(draw):
    n, p = draw(st.sampled_from([(3, 1), (5, 3), (7, 2), (80, 1), (150, 2)]))
    factory = FrameFactory(
        n, p, draw(st.booleans()), np.random.default_rng(draw(st.integers(0, 999)))
    )
    kind = draw(st.sampled_from(["none", "weights", "dense", "sparse"]))
    scale = draw(st.sampled_from([1, 1e-12, 1e12]))
    condition = draw(st.sampled_from([1, 1e6]))
    mass = scale * factory.rng.permutation(np.geomspace(1, condition, n))
    R, containers = np.diag(mass**0.5), [np.asarray, list, deque, np.asfortranarray]
    if kind in ("dense", "sparse"):
        R = R @ factory.draw_rotation(n)
        mass = (np.asarray if kind == "dense" else scipy.sparse.csr_array)(adjoint(R) @ R)
    else:
        containers.append(to_dask)
    if kind == "none":
        mass, R = None, np.eye(n)
    return Case(
        factory,
        draw(st.sampled_from([1, 2])),
        draw(st.booleans()),
        mass,
        R,
        draw(st.sampled_from(containers)),
        draw(st.booleans()),
        draw(st.sampled_from(METHODS)),
        1e-7 if condition > 1 and kind in ("dense", "sparse") else 1e-9,
    )


def make_pair_check(name, is_scalar=False):
    def compute_case_error(case):
        (massless, manifold), (U, W) = case.make_manifolds(), case.draw_pair()
        options = {"subspace": case.subspace}
        items = [
            getattr(massless, name)(U, X, **options) for X in ([W] if case.is_single else W)
        ]
        with patch_thresholds():
            actual = np.asarray(
                getattr(manifold, name)(case.to_input(U), case.to_input(W), **options)
            )
        return compute_error(
            actual if is_scalar else case.R @ actual, np.reshape(items, actual.shape)
        )

    return compute_case_error


def check_nearest_point(case):
    X = case.draw_frames(TIMES) * 3
    with patch_thresholds():
        actual = case.make_manifolds()[1].nearest_point(case.to_input(X))
    return compute_error(case.R @ np.asarray(actual), oracles.polar(X))


def check_pairwise_distances(case):
    (massless, manifold), X = case.make_manifolds(), case.draw_frames(TIMES)
    others = X if case.is_single else X[2:6]
    expected = [[massless.dist(U, W, subspace=case.subspace) for W in others] for U in X]
    targets = None if case.is_single else case.to_input(others)
    with patch_thresholds():
        actual = pairwise_distances(
            manifold, case.to_input(X), targets, subspace=case.subspace, workers=2
        )
    return compute_error(actual, np.array(expected))


def make_center_check(center):
    def compute_case_error(case):
        (massless, manifold), X = (
            case.make_manifolds(),
            case.draw_frames(TIMES, np.cos(9 * TIMES) / 2),
        )
        weights, options = (
            1 + case.factory.rng.random(SAMPLE_COUNT),
            {"subspace": case.subspace},
        )
        start = X[3] if case.is_single else None
        expected = center(massless, X, weights, initial_point=start, **options).point
        start = case.to_input(X[3]) if case.is_single else None
        with patch_thresholds():
            actual = center(
                manifold, case.to_input(X), weights, initial_point=start, **options
            )
        return compute_error(case.R @ np.asarray(actual.point), expected)

    return compute_case_error


def make_interpolant_check(nodes, queries, period=None):
    def compute_case_error(case):
        # With a period, the last frame must be close to the first.
        times = nodes.reshape(SAMPLE_COUNT, -1).T / (3 if period else 1)
        (massless, manifold), X = case.make_manifolds(), case.draw_frames(*times)
        options = {"subspace": case.subspace, "method": case.method}
        if period:
            options |= {"method": METHODS[METHODS.index(case.method) % 3], "period": period}
        parameters = queries[:1] if case.is_single else queries
        reference = interpolate(massless, nodes, X, **options)
        expected = np.array(list(map(reference, parameters)))
        with patch_thresholds():
            function = interpolate(manifold, nodes, case.to_input(X), **options)
            actual = np.asarray(function(parameters[0] if case.is_single else parameters))
            derivatives = np.asarray(function.derivative(parameters))
        # A derivative has the rounding error of the values divided by the step, 1e-5.
        derivative_error = 1e-3 * compute_error(
            case.R @ derivatives, reference.derivative(parameters)
        )
        return max(compute_error(case.R @ actual, expected), derivative_error)

    return compute_case_error


def check_align(case):
    X = case._replace(subspace=False).draw_frames(TIMES / 2)
    signs = case.factory.rng.choice([-1, 1], (*X.shape[:-2], 1, case.factory.p))
    options = {"by": "rotation" if case.subspace else "order"}
    options["reference"] = "previous" if case.is_single else None
    expected = align(X * signs, **options)
    with patch_thresholds():
        actual = align(case.to_input(X * signs), mass=case.mass, **options)
    return compute_error(case.R @ np.asarray(actual), expected)


CHECKS = {
    "log": make_pair_check("log"),
    "dist": make_pair_check("dist", is_scalar=True),
    "pair_mean": make_pair_check("pair_mean"),
    "nearest_point": check_nearest_point,
    "pairwise_distances": check_pairwise_distances,
    "karcher_mean": make_center_check(karcher_mean),
    "geometric_median": make_center_check(geometric_median),
    "curve": make_interpolant_check(TIMES, np.array([0.24, 0.9, 0.01, 0.5])),
    "grid": make_interpolant_check(
        GRID_NODES, np.array([[0.1, 0.35], [0.5, 0.1], [0.3, 0.1]])
    ),
    "periodic curve": make_interpolant_check(TIMES, np.array([-0.1, 0.9, 7.01]), 1.2),
    "cylinder": make_interpolant_check(
        GRID_NODES, np.array([[-0.1, 0.35], [0.5, 0.1]]), (1, None)
    ),
    "align": check_align,
}


@pytest.mark.parametrize("call", CHECKS)
@pytest.mark.parametrize("examples", [6, pytest.param(40, marks=pytest.mark.slow)])
# A B-spline does not resolve some periodic curves. The two results must still agree.
@pytest.mark.filterwarnings("ignore:The samples are not resolved")
def test_option_combinations_match_reference(call, examples):
    @settings(max_examples=examples)
    @given(case=draw_case())
    def check_case(case):
        assert CHECKS[call](case) <= case.tolerance

    check_case()
