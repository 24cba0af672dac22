"""The matrix of distances between frames, or between their spans."""

import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core.matrices import Array
from ..._errors import ConvergenceError
from ..._geometry.grassmann import compute_distance_matrix
from ..._manifold.geometries import Geometry
from ..._manifold.stiefel import CanonicalStiefel, ComplexCanonicalStiefel, get_geometry
from ..._validation.options import check_bool, check_verbosity, get_thread_count
from ..._validation.xarray_dims import transpose_like
from ..common.reduction import reduce_set

#: The number of array entries per tile: of the frames, or for subspaces of the overlaps.
_TILE_ENTRIES = 2**18
#: The maximum rows or columns per tile. Larger tiles are no faster, and balance load worse.
_MAX_TILE_SIZE = 48
#: Seconds between progress reports.
_REPORT_INTERVAL = 1.0
#: Pending tiles per thread: enough to avoid idle threads, few enough to cancel on Ctrl-C.
_BUFFERED_TILES_PER_THREAD = 3

type Tile = tuple[slice, slice]


def pairwise_distances(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel,
    points: ArrayLike | Iterable[ArrayLike],
    others: ArrayLike | Iterable[ArrayLike] | None = None,
    *,
    subspace: bool = False,
    workers: int = 1,
    verbosity: int = 0,
) -> NDArray[np.float64]:
    """Return the matrix ``D[i, j] = manifold.dist(points[i], others[j])``.

    Without ``others`` it is exactly symmetric with a zero diagonal, as scikit-learn's
    ``metric="precomputed"`` expects. Distances are computed in tiles, so working memory
    does not grow with the number of pairs.

    Args:
        manifold: A ``CanonicalStiefel`` or ``ComplexCanonicalStiefel``.
        points: ``N`` points, as a sequence or stacked along the first axis.
        others: ``M`` points. Defaults to ``points``.
        subspace: Compute distances between the spans of full-rank bases, as the norm of
            their principal angles.
        workers: The number of threads, or -1 for all available CPUs. The result does not
            depend on it.
        verbosity: 1 prints the progress about once a second.

    Returns:
        An array of shape ``(N, M)``, or ``(N, N)``.

    Raises:
        ValueError: If an item is not a point of the manifold.
        ConvergenceError: If a logarithm does not converge. Its ``index`` is ``(i, j)``.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel, pairwise_distances
        >>> pairwise_distances(CanonicalStiefel(2, 1), np.eye(2)[:, :, None]).round(4)
        array([[0.    , 1.5708],
               [1.5708, 0.    ]])
    """
    geometry = get_geometry(manifold, check_bool("subspace", subspace))
    space = geometry.space
    thread_count = get_thread_count(workers)
    verbosity = check_verbosity(verbosity)
    targets = None
    if others is not None:
        targets = space.validate_set("others", transpose_like(points, others))
    frames = space.validate_set("points", points)
    reduction = reduce_set(geometry, frames, geometry.distance_accuracy, targets)
    table = _DistanceTable(reduction.geometry, reduction.frames, reduction.others)
    table.check_connected()

    distances = np.zeros(table.shape)
    blocks = _compute_tiles(table, thread_count)
    if verbosity >= 1:
        blocks = _report_progress(blocks, table.count_tiles())
    for (rows, columns), block in zip(table.iter_tiles(), blocks, strict=True):
        distances[rows, columns] = block
        if others is None:
            distances[columns, rows] += block.T
    return distances


class _DistanceTable(NamedTuple):
    """The pairs ``(frames[i], others[j])``; if ``others`` is None, the upper triangle."""

    geometry: Geometry
    frames: Array
    others: Array | None

    @property
    def targets(self) -> Array:
        return self.frames if self.others is None else self.others

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frames), len(self.targets)

    def check_connected(self) -> None:
        geometry, frames, others = self
        geometry.check_same_component(frames, np.arange(len(frames)))
        if others is not None:
            geometry.check_connected("points[0] and others", frames[0], others)

    @property
    def tile_size(self) -> int:
        *factors, n, p = self.geometry.space.shape
        item_entries = math.prod(factors) * p * (p if self.geometry.is_quotient else n)
        return min(max(math.isqrt(_TILE_ENTRIES // item_entries), 1), _MAX_TILE_SIZE)

    def count_tiles(self) -> int:
        rows, columns = (math.ceil(size / self.tile_size) for size in self.shape)
        return rows * (rows + 1) // 2 if self.others is None else rows * columns

    def iter_tiles(self) -> Iterator[Tile]:
        size = self.tile_size
        for i in range(0, self.shape[0], size):
            for j in range(i if self.others is None else 0, self.shape[1], size):
                yield slice(i, i + size), slice(j, j + size)

    def compute_tile(self, tile: Tile) -> Array:
        rows, columns = tile
        first, second = self.frames[rows], self.targets[columns]
        pair_mask = np.ones((len(first), len(second)), bool)
        if self.others is None and rows == columns:
            pair_mask = np.triu(pair_mask, 1)
        if self.geometry.is_quotient:
            return compute_distance_matrix(first, second, pair_mask, self.geometry.mass)
        block = np.zeros(pair_mask.shape)
        i, j = np.nonzero(pair_mask)
        try:
            block[i, j] = self.geometry.dist(first.take(i, 0), second.take(j, 0))
        except ConvergenceError as error:
            failed_index = (error.index or (0,))[0]
            pair = int(rows.start + i[failed_index]), int(columns.start + j[failed_index])
            name = "points" if self.others is None else "others"
            raise ConvergenceError(
                f"The logarithm from points[{pair[0]}] to {name}[{pair[1]}] did not "
                "converge. Call solve_log on that pair, with a larger value of starts.",
                error.iterate[failed_index],
                error.residual,
                pair,
            ) from error
        return block


def _compute_tiles(table: _DistanceTable, thread_count: int) -> Iterator[Array]:
    if thread_count == 1:
        yield from map(table.compute_tile, table.iter_tiles())
        return
    with ThreadPoolExecutor(thread_count) as pool:
        buffer_size = _BUFFERED_TILES_PER_THREAD * thread_count
        yield from pool.map(table.compute_tile, table.iter_tiles(), buffersize=buffer_size)


def _report_progress(blocks: Iterator[Array], total_count: int) -> Iterator[Array]:
    """Yield ``blocks``, printing the percentage per ``_REPORT_INTERVAL`` and at the end."""
    start_time = last_report_time = time.perf_counter()
    for completed_count, block in enumerate(blocks, 1):
        now = time.perf_counter()
        if completed_count == total_count or now - last_report_time >= _REPORT_INTERVAL:
            last_report_time = now
            percent = 100 * completed_count // total_count
            seconds = now - start_time
            print(f"Distances: {percent}% after {seconds:.1f} seconds.", flush=True)
        yield block
