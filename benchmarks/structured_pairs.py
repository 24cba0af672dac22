"""The number of structured real pairs that each library's logarithm solves."""

from collections import Counter, defaultdict

import numpy as np
from tqdm import tqdm

from stiefel_canonical import CanonicalStiefel
from tests import oracles, pairs

from . import geomstats_baseline
from .measurement import print_environment, print_table

SIZES = [(5, 1), (4, 2), (10, 3), (8, 4), (7, 5), (3, 2), (4, 4)]
#: geomstats stops at an error of about 1e-8, so its tolerance is larger.
TOLERANCE, GEOMSTATS_TOLERANCE = 1e-11, 1e-6
COLUMNS = [
    "pairs",
    "solved",
    "geomstats: solved",
    "geomstats: raised",
    "geomstats: incorrect",
]


def main():
    print_environment()
    rng = np.random.default_rng(0)
    counts_by_family = defaultdict(Counter)
    max_iterations = 0
    cases = [case for size in SIZES for case in pairs.make_structured_pairs(rng, *size)]
    for family, U, W in tqdm(
        [*cases, ("the paper's failing case", *pairs.CRITICAL_PAIR)], leave=False
    ):
        result = CanonicalStiefel(*U.shape).solve_log(U, W)
        (geomstats_log, _) = geomstats_baseline.log(U, W)
        max_iterations = max(max_iterations, result.iterations)
        counts = counts_by_family[family]
        counts["pairs"] += 1
        counts["solved"] += int(
            oracles.compute_log_error(U, W, result.tangent_vector) <= TOLERANCE
        )
        if geomstats_log is None:
            counts["geomstats: raised"] += 1
        else:
            is_correct = (
                oracles.compute_log_error(U, W, geomstats_log) <= GEOMSTATS_TOLERANCE
            )
            counts["geomstats: solved" if is_correct else "geomstats: incorrect"] += 1
    counts_by_family["all"] = sum(counts_by_family.values(), Counter())
    rows = (
        {"family": name} | {c: counts[c] for c in COLUMNS}
        for name, counts in counts_by_family.items()
    )
    print_table("Structured pairs", rows)
    print(f"\nMaximum number of matrix logarithms per pair: {max_iterations}")


if __name__ == "__main__":
    main()
