"""Timers, memory measurement and table output shared by the benchmarks."""

import argparse
import os
import platform
import time
import tracemalloc
from pathlib import Path

import numpy as np
import scipy
from threadpoolctl import threadpool_info, threadpool_limits
from tqdm import tqdm

OUTPUT_DIRECTORY = Path("build")


def measure_min_time(function, min_duration=0.5, min_repeats=2):
    """Return the minimum wall time of repeated calls, which has the least noise."""
    times = []
    while len(times) < min_repeats or sum(times) < min_duration:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def time_interleaved(*functions, min_duration=1.0, min_repeats=3):
    """Return each function's minimum time. Interleaving equalizes the system load."""
    rounds = []
    while len(rounds) < min_repeats or np.sum(rounds) < min_duration:
        rounds.append([measure_min_time(function, 0, 1) for function in functions])
    return np.min(rounds, axis=0)


def measure_time_ratios(baseline, *functions, min_duration=0.6, min_repeats=5):
    """Return the median time of ``baseline``, then each function's median ratio to it."""
    rounds = []
    while len(rounds) < min_repeats or np.sum(rounds) < min_duration:
        rounds.append(
            [measure_min_time(function, 0, 1) for function in (baseline, *functions)]
        )
    rounds = np.array(rounds)
    return np.median(rounds[:, 0]), *np.median(rounds[:, 1:] / rounds[:, :1], axis=0)


def measure_peak_bytes(function):
    """Return the peak traced allocation during ``function()``, including its result."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def check_error(error, tolerance):
    """Return ``error`` formatted, or exit if it exceeds ``tolerance``."""
    if not error <= tolerance:
        raise SystemExit(
            f"Incorrect result: expected error <= {tolerance:.0e}, got {error:.1e}."
        )
    return f"{error:.0e}"


def format_duration(elapsed):
    for unit, scale in (("s", 1), ("ms", 1e-3)):
        if elapsed >= scale:
            return f"{elapsed / scale:.3g} {unit}"
    return f"{elapsed * 1e6:.3g} µs"


def print_environment():
    libraries = {
        f"{pool['internal_api']} {pool['version']}, kernel {pool.get('architecture')}, "
        f"{pool['num_threads']} thread(s)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    print(
        f"{platform.machine()}, {os.cpu_count()} cores",
        f"Python {platform.python_version()}",
        f"NumPy {np.__version__}, SciPy {scipy.__version__}",
        *sorted(libraries),
        sep="; ",
    )


def print_table(title, rows):
    """Collect the dictionaries in ``rows`` with a progress bar, and print Markdown."""
    rows = list(tqdm(rows, desc=title, unit=" rows", leave=False, disable=None))
    lines = [list(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths, strict=True)), "|", flush=True)
    return rows


def run_sections(sections, description):
    """Print the tables selected by ``--only``, and return their rows by section name."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    selected = {name: sections[name] for name in parser.parse_args().only}
    with threadpool_limits(1):
        print_environment()
        return {
            name: print_table(title, benchmark())
            for name, (title, benchmark) in selected.items()
        }


def save_figure(figure, filename):
    OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    figure.savefig(OUTPUT_DIRECTORY / filename, dpi=110)
    print(f"\nSaved {OUTPUT_DIRECTORY / filename}")
