"""The time of geodesics, parallel transport and retractions, relative to ``exp``."""

from functools import partial

import numpy as np

from stiefel_canonical import CanonicalStiefel
from tests import oracles

from .measurement import check_error, format_duration, measure_min_time, measure_time_ratios
from .workloads import exp


def make_inputs(n, p):
    rng = np.random.default_rng(0)
    U = oracles.draw_frame(rng, n, p)
    # Give X equal vertical and horizontal norms: a random tangent is almost horizontal.
    vertical = U @ oracles.draw_tangent(rng, np.eye(p))
    X = vertical + oracles.draw_tangent(rng, U)
    return U, X, oracles.draw_tangent(rng, U)


def benchmark_operations():
    manifold, (U, X, Y) = CanonicalStiefel(2000, 50), make_inputs(2000, 50)
    W, times = exp(U, X), np.linspace(0, 1, 100)
    reverse_log, exp_time = manifold.log(W, U), None
    for label, call, compute_residual in [
        ("exp", lambda: manifold.exp(U, X), lambda result: result - W),
        ("log", lambda: manifold.log(U, W), lambda result: result - X),
        (
            "geodesic, built and evaluated at 100 times",
            lambda: manifold.geodesic(U, W)(times),
            lambda result: result[33] - exp(U, times[33] * X),
        ),
        (
            "parallel_transport",
            lambda: manifold.parallel_transport(U, X, Y),
            lambda result: manifold.parallel_transport(W, reverse_log, result) - Y,
        ),
    ]:
        time = measure_min_time(call, 2)
        exp_time = exp_time or time
        yield {
            "operation": label,
            "time": format_duration(time),
            "time / exp time": f"{time / exp_time:.1f}",
            "error": check_error(np.linalg.norm(compute_residual(call())), 1e-12),
        }


def benchmark_retractions():
    for n, p in [(50, 5), (2000, 50)]:
        yield from benchmark_retractions_at_size(n, p)


def benchmark_retractions_at_size(n, p):
    U, X, _ = make_inputs(n, p)
    exp_call = partial(CanonicalStiefel(n, p).exp, U, X)
    for name in ("qr", "polar", "cayley", "exp"):
        manifold = CanonicalStiefel(n, p, retraction=name)
        deviations = [
            np.linalg.norm(manifold.retraction(U, t * X) - exp(U, t * X))
            for t in (1e-2, 1e-3)
        ]
        inverse = partial(manifold.inverse_retraction, U, manifold.retraction(U, X))
        _, forward_ratio, inverse_ratio = measure_time_ratios(
            exp_call, partial(manifold.retraction, U, X), inverse
        )
        yield {
            "retraction": f"{name}, St({n}, {p})",
            "order of deviation from exp": f"{np.log10(deviations[0] / deviations[1]):.2f}"
            if deviations[0] > 1e-13
            else "exact",
            "time / exp time": f"{forward_ratio:.1f}",
            "inverse time / exp time": f"{inverse_ratio:.1f}",
            "error of the inverse": check_error(np.linalg.norm(inverse() - X), 1e-11),
        }
