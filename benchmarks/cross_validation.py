"""The time of ``leave_one_out``, compared with one fit and its evaluation."""

from functools import partial

import numpy as np

from stiefel_canonical import CanonicalStiefel, interpolate
from tests.curves import METHODS, make_grid

from .measurement import check_error, format_duration, measure_time_ratios
from .workloads import make_smooth_curve


def benchmark_leave_one_out(n=50, p=4):
    rng = np.random.default_rng(0)
    cases = [(method, np.linspace(0, 1, 2000)[:, None]) for method in METHODS[:3]]
    cases += [
        ("polynomial", np.cos(np.linspace(0, np.pi, 1000))[:, None]),
        ("rbf", np.linspace(0, 1, 2000)[:, None]),
        ("rbf", rng.random((400, 2))),
        ("rbf", rng.random((400, 5))),
        ("bspline", make_grid(*2 * [np.linspace(0, 1, 20)])),
    ]
    for method, nodes in cases:
        frames = make_smooth_curve(n, p)((nodes**2).mean(axis=1))
        singular_values = np.tile(np.geomspace(1, 1e-3, p), (len(nodes), 1))
        row = {"method": method, "parameters": nodes.shape}
        for name, options in {
            "frames": {},
            "weighted": {"subspace": True, "singular_values": singular_values},
        }.items():
            manifold = CanonicalStiefel(n, p)
            fit = partial(interpolate, manifold, nodes, frames, method=method, **options)
            leave_one_out = fit().leave_one_out
            check_error(np.nanmedian(leave_one_out()), 0.1)
            baseline_time, ratio = measure_time_ratios(
                lambda fit=fit, x=nodes: fit()(x), leave_one_out, min_repeats=3
            )
            row[name] = f"{format_duration(baseline_time * ratio)}, {ratio:.1f}×"
        yield row
