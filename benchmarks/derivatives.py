"""The time of derivatives through autograd and PyTorch, relative to ``log``."""

from functools import partial

import autograd
import numpy as np

from stiefel_canonical import CanonicalStiefel, differentiable
from tests import oracles

from .measurement import (
    check_error,
    format_duration,
    measure_peak_bytes,
    measure_time_ratios,
)
from .workloads import exp, make_pairs, stack_pairs


def benchmark_autograd_pair(n, p, kind):
    manifold, ((U, W, _),) = CanonicalStiefel(n, p), make_pairs(1, n, p, kind)
    U, W = np.ascontiguousarray(U), np.ascontiguousarray(W)
    geometry, rng = differentiable(manifold), np.random.default_rng(0)
    X, G = oracles.draw_tangent(rng, U), oracles.draw_tangent(rng, U)
    gradient = partial(autograd.value_and_grad(geometry.squared_dist), U, W)
    hessian = partial(manifold.squared_dist_hessian, U, W, X)

    def compute_log_vjp():
        return autograd.make_vjp(geometry.log, (0, 1))(U, W)[0](G)

    def differentiate_along_geodesic(function):
        return oracles.differentiate_numerically(lambda t: function(exp(U, t * X)))

    errors = [
        np.vdot(gradient()[1], X)
        - differentiate_along_geodesic(lambda Y: manifold.squared_dist(Y, W)),
        np.vdot(compute_log_vjp()[0], X)
        - differentiate_along_geodesic(lambda Y: np.vdot(G, manifold.log(Y, W))),
    ]
    values = [manifold.squared_dist(exp(U, t * X), W) for t in (-1e-2, 0, 1e-2)]
    check_error(abs(oracles.inner(U, hessian(), X) - np.diff(values, 2)[0] / 1e-4), 1e-5)
    calls = {
        "squared_dist and its gradient": gradient,
        "log and its VJP": compute_log_vjp,
        "squared_dist_hessian": hessian,
    }
    baseline_time, *ratios = measure_time_ratios(
        partial(manifold.log, U, W), *calls.values(), min_duration=3
    )
    peaks = " / ".join(
        f"{measure_peak_bytes(call) / U.nbytes:.0f}" for call in calls.values()
    )
    return (
        {"size": f"St({n}, {p})", "pair": kind, "log time": format_duration(baseline_time)}
        | {name: f"{ratio:.1f}×" for name, ratio in zip(calls, ratios, strict=True)}
        | {"peak memory in frames": peaks, "error": check_error(np.abs(errors).max(), 1e-9)}
    )


def benchmark_torch():
    """Time PyTorch derivatives of stacks, relative to one stacked ``log`` call."""
    try:
        import torch
    except ImportError:
        yield {"skipped": "PyTorch is not installed"}
        return
    torch.set_num_threads(1)
    for frame_count, n, p in [(20, 10, 3), (500, 10, 3), (64, 64, 8)]:
        yield benchmark_torch_stack(torch, frame_count, n, p)


def benchmark_torch_stack(torch, frame_count, n, p):
    manifold, (U, W) = (
        CanonicalStiefel(n, p),
        stack_pairs(make_pairs(frame_count, n, p, "0.44π")),
    )
    U = np.ascontiguousarray(U)
    W = np.ascontiguousarray(W)
    geometry = differentiable(manifold)
    U_tensor = torch.tensor(U, requires_grad=True)
    W_tensor = torch.tensor(W)
    G = torch.ones(U.shape).double()
    calls = {
        "squared_dist and its gradient": lambda: torch.autograd.grad(
            geometry.squared_dist(U_tensor, W_tensor).sum(), U_tensor
        ),
        "log and its VJP": lambda: torch.autograd.grad(
            geometry.log(U_tensor, W_tensor), U_tensor, G
        ),
    }
    gradient = manifold.euclidean_to_riemannian_gradient(
        U, calls["squared_dist and its gradient"]()[0]
    )
    check_error(np.abs(gradient + 2 * manifold.log(U, W)).max(), 1e-12)
    baseline_time, *ratios = measure_time_ratios(
        partial(manifold.log, U, W), *calls.values(), min_duration=2
    )
    return {
        "pairs": f"{frame_count} × St({n}, {p})",
        "log time": format_duration(baseline_time),
    } | {name: f"{ratio:.1f}×" for name, ratio in zip(calls, ratios, strict=True)}


def benchmark_mean_vjp():
    """Time the VJP of the mean, relative to the mean itself."""
    rng = np.random.default_rng(0)
    sizes = [(20, 10, 3), (200, 10, 3), (20, 64, 8), (10, 5000, 10), (40, 20_000, 10)]
    for frame_count, n, p in sizes:
        noise = rng.standard_normal((frame_count, n, p)) * 0.6 / np.sqrt(n * p)
        frames = oracles.polar(oracles.draw_frame(rng, n, p) + noise)
        row = {"points": f"{frame_count} × St({n}, {p})"}
        for subspace in (False, True):
            mean = partial(differentiable(CanonicalStiefel(n, p)).mean, subspace=subspace)
            vjp, _ = autograd.make_vjp(mean)(frames)
            baseline_time, ratio = measure_time_ratios(
                partial(mean, frames), partial(vjp, noise[0])
            )
            row["subspaces" if subspace else "frames"] = (
                f"{format_duration(baseline_time)}, {ratio:.1f}×"
            )
        yield row


def benchmark_autograd():
    for n, p in [(50_000, 20), (3000, 100), (20, 3)]:
        yield from (benchmark_autograd_pair(n, p, kind) for kind in ("0.44π", "random"))
