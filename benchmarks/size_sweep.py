"""The time of ``log`` versus n, p and stack length, to detect discontinuities."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from stiefel_canonical import CanonicalStiefel

from .measurement import check_error, save_figure, time_interleaved
from .small_frames import make_call_loop
from .workloads import compute_max_error, make_pairs, stack_pairs


def make_log_spaced_sizes(first, last, size_count):
    return np.unique(np.geomspace(first, last, size_count).round().astype(int)).tolist()


#: Each sweep's values, and a function from a value to ``(n, p, stack length)``. A stack
#: length of 0 denotes a single pair.
SWEEPS = {
    "n, with p = 8": (make_log_spaced_sizes(9, 40_000, 40), lambda n: (n, 8, 0)),
    "p, with n = 300": (
        sorted({*make_log_spaced_sizes(1, 64, 24), 32, 33}),
        lambda p: (300, p, 0),
    ),
    "stack length, St(10, 2)": (
        [0, *make_log_spaced_sizes(1, 400, 24)],
        lambda b: (10, 2, b),
    ),
}


def make_log_call(n, p, stack_length, kind):
    manifold, pairs = CanonicalStiefel(n, p), make_pairs(stack_length or 5, n, p, kind)
    check_error(compute_max_error(pairs, manifold.log(*stack_pairs(pairs))), 1e-12)
    endpoints = [stack_pairs(pairs)] * 5 if stack_length else [pair[:2] for pair in pairs]
    return make_call_loop(manifold.log, endpoints)


def benchmark_size_sweeps():
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (name, (values, get_shape)) in zip(
        figure.subplots(1, 3), SWEEPS.items(), strict=True
    ):
        row = {"sweep": name}
        for kind in ("0.44π", "random"):
            calls = [make_log_call(*get_shape(value), kind) for value in values]
            times = time_interleaved(*calls, min_duration=2) / 5
            time_ratios = [max(b / a, a / b) for a, b in pairwise(times)]
            i = np.argmax(time_ratios)
            row[kind] = f"{time_ratios[i]:.1f}×, from {values[i]} to {values[i + 1]}"
            axes.loglog(np.maximum(values, 0.7), 1e6 * times, ".-", label=kind)
        axes.set(xlabel=name, ylabel="µs for one call of log")
        axes.legend()
        yield row
    save_figure(figure, "size_sweep.png")
