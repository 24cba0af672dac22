"""A logarithm and a mean of on-disk frames several times larger than worker memory."""

import argparse
import contextlib
import logging
import os
import tempfile
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
from distributed import Client

from stiefel_canonical import CanonicalStiefel, karcher_mean
from tests.cluster import start_local_cluster

from .measurement import (
    OUTPUT_DIRECTORY,
    check_error,
    format_duration,
    measure_min_time,
    print_environment,
    print_table,
)

P, FRAME_COUNT, CHUNK_ROWS, WORKER_MEMORY_LIMIT = 10, 4, 100_000, 500 * 10**6


def write_frames(manifold, n, directory):
    def draw_noise(seed):
        return da.random.default_rng(seed).uniform(-1, 1, (n, P), chunks=(CHUNK_ROWS, P))

    for i in range(FRAME_COUNT):
        da.to_npy_stack(
            directory / str(i),
            manifold.nearest_point(draw_noise(0) + 0.3 * draw_noise(i + 1)),
        )
    return [
        da.from_npy_stack(directory / str(i), mmap_mode=None) for i in range(FRAME_COUNT)
    ]


def get_worker_pids(client):
    return list(client.run(os.getpid).values())


@contextlib.contextmanager
def monitor_memory(client):
    """Yield the peak resident memory of all workers combined, and of this process."""
    groups = [list(map(psutil.Process, get_worker_pids(client))), [psutil.Process()]]
    peaks, stop_event = np.zeros(2), threading.Event()

    def poll_memory():
        while not stop_event.wait(0.05):
            resident_bytes = [
                sum(process.memory_info().rss for process in group) for group in groups
            ]
            np.maximum(peaks, resident_bytes, out=peaks)

    monitor_thread = threading.Thread(target=poll_memory)
    monitor_thread.start()
    try:
        yield peaks
    finally:
        stop_event.set()
        monitor_thread.join()


def benchmark_operation(client, label, frames, operation, compute_error):
    def compute_column_sums():
        # Column sums evaluate every row of the result without storing it.
        return operation().sum(axis=0).compute()

    read_time = measure_min_time(
        lambda: da.compute(*(X.sum() for X in frames)), min_duration=0
    )
    with monitor_memory(client) as peaks:
        start = time.perf_counter()
        sums = compute_column_sums()
        elapsed = time.perf_counter() - start

    worker_process = psutil.Process(get_worker_pids(client)[0])
    kill_timer = threading.Timer(elapsed / 3, worker_process.kill)
    kill_timer.start()
    sums_after_kill = compute_column_sums()
    kill_timer.cancel()
    client.wait_for_workers(2)
    if worker_process.pid in get_worker_pids(client):
        raise SystemExit("The run ended before its worker could be killed.")
    return {
        "operation": label,
        "data": f"{sum(X.nbytes for X in frames) / 1e9:.1f} GB",
        "read time": format_duration(read_time),
        "time": format_duration(elapsed),
        "time / read time": f"{elapsed / read_time:.1f}×",
        "peak memory: workers, client": ", ".join(f"{peak / 1e9:.2f} GB" for peak in peaks),
        "error": check_error(compute_error(operation()), 1e-10),
        "change if a worker is killed": check_error(
            np.abs(sums_after_kill - sums).max(), 1e-11
        ),
    }


def benchmark_log_and_mean(client, n, directory):
    manifold = CanonicalStiefel(n, P)
    frames = write_frames(manifold, n, directory)
    U, W = frames[:2]

    def compute_norm(X):
        return float(da.linalg.norm(X))

    yield benchmark_operation(
        client,
        "log",
        [U, W],
        lambda: manifold.log(U, W),
        lambda X: compute_norm(manifold.exp(U, X) - W),
    )
    yield benchmark_operation(
        client,
        f"mean of {FRAME_COUNT}",
        frames,
        lambda: karcher_mean(manifold, frames).point,
        lambda mean: compute_norm(manifold.log(mean, frames).mean(axis=0)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows",
        type=int,
        default=25_000_000,
        help="rows per frame; each needs 320 bytes of disk",
    )
    n = parser.parse_args().rows
    print_environment()
    OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=OUTPUT_DIRECTORY) as directory,
        start_local_cluster(
            memory_limit=WORKER_MEMORY_LIMIT, silence_logs=logging.CRITICAL
        ) as cluster,
        Client(cluster) as client,
    ):
        title = f"St({n}, {P}) on two workers of {WORKER_MEMORY_LIMIT / 1e9} GB"
        print_table(title, benchmark_log_and_mean(client, n, Path(directory).resolve()))


if __name__ == "__main__":
    main()
