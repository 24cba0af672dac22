"""Average frames that are stored on disk, without loading any of them.

Six noisy copies of four flow modes are written in row chunks, with arbitrary column
signs, as from an SVD. Dask reads one chunk at a time. If a ``distributed.Client`` is
active, the same code runs on its cluster.
"""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from matplotlib.figure import Figure

from stiefel_canonical import CanonicalStiefel, align, karcher_mean

n, p, chunk_size = 400_000, 4, 50_000
manifold = CanonicalStiefel(n, p)
x = da.linspace(0, np.pi, n, chunks=chunk_size)
modes = manifold.nearest_point(da.sin(x[:, None] * np.arange(1, p + 1)))

with tempfile.TemporaryDirectory() as directory:
    paths = [Path(directory, f"run_{run}") for run in range(6)]
    for run, path in enumerate(paths):
        noise = da.random.default_rng(run).normal(
            0, 0.2 / n**0.5, (n, p), chunks=(chunk_size, p)
        )
        signs = np.random.default_rng(run).choice([-1, 1], p)
        da.to_npy_stack(path, manifold.nearest_point(modes * signs + noise))

    frames = [da.from_npy_stack(path) for path in paths]
    mean = karcher_mean(manifold, align(frames, modes, by="sign"))
    print(f"The mean is lazy: {mean.point}")
    da.to_npy_stack(Path(directory, "mean"), mean.point)

    estimates = {
        "one run": align(frames[0], modes),
        "mean": da.from_npy_stack(Path(directory, "mean")),
    }
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    print("Distance to the true modes")
    for name, frame in estimates.items():
        print(f"  {name:10}{manifold.dist(frame, modes):.3f}")
        axes.plot(x[::500].compute(), frame[::500, 2].compute(), ".", ms=3, label=name)

axes.set(xlabel="x", title="The third mode, at every 500th row")
axes.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/frames_on_disk.png", dpi=110)
print("Saved build/frames_on_disk.png")
