"""Each build of the matrix product in ``product.h`` matches NumPy."""

import ctypes
import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical._geometry import dispatch

from .. import oracles
from ..conftest import FrameFactory
from .test_extension import assert_matches_numpy

pytestmark = pytest.mark.skipif(dispatch.extension is None, reason="no compiled extension")

HEADER = Path(__file__).parents[2] / "stiefel_canonical/_compiled/product.h"
WRAPPER = """
void multiply(double **arrays, double *factors, ptrdiff_t *n) {
    Product product = {arrays[0], arrays[1], arrays[2], arrays[3], factors[0], factors[1],
                       n[0], n[1], n[2], n[3], n[4], n[5], n[6]};
    run_kernel(&PORTABLE_KERNEL, &product);
}
"""


@pytest.fixture(params=[2, 4], ids=["portable", "avx2"])
def kernel(request):
    """Select a kernel for one test. Without AVX2, both cases run the portable one."""
    assert dispatch.extension.select_kernel(request.param) in (2, request.param)
    yield
    dispatch.extension.select_kernel(8)


@pytest.mark.usefixtures("kernel")
def test_projection_matches_formula_for_every_tile_shape(rng, is_complex):
    for p, extra_rows in itertools.product(range(1, 34), [0, 1, 2, 3, 300]):
        factory = FrameFactory(p + extra_rows, p, is_complex, rng)
        U, Z = factory.draw_frame().copy(), factory.draw_ambient()
        actual = np.full_like(Z, np.nan)
        assert dispatch.extension.projection(np.empty(()), U, Z, actual) == 0
        assert_allclose(actual, oracles.project_tangent(U, Z), atol=2e-14, rtol=0)


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize(
    "p", [p if p < 8 else pytest.param(p, marks=pytest.mark.slow) for p in range(1, 34)]
)
def test_geodesics_match_numpy_for_every_column_count(rng, is_complex, p):
    for n in (p + 1, 2 * p + 3):
        factory = FrameFactory(n, p, is_complex, rng)
        manifold, U = factory.make_manifold(), factory.draw_frame()
        X = 1.4 * factory.draw_tangent(U)
        W = oracles.exp(U, X)
        assert_allclose(manifold.exp(U, X), W, atol=1e-13, rtol=0)
        assert_allclose(manifold.log(U, W), X, atol=1e-12, rtol=0)
        assert_matches_numpy(manifold.parallel_transport, U, X, factory.draw_tangent(U))
        distant = factory.draw_frame()
        assert_allclose(manifold.exp(U, manifold.log(U, distant)), distant, atol=1e-12)


def test_long_sums_do_not_accumulate_rounding_error():
    U = np.full((13_000, 1), 13_000**-0.5)
    actual = np.empty_like(U)
    assert dispatch.extension.projection(None, U, U, actual) == 0
    assert np.linalg.norm(actual) < 1e-14


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler named cc")
def test_plain_c_build_matches_numpy(rng, tmp_path):
    """This is the code that MSVC compiles. Small integers make every result exact."""
    source, library = tmp_path / "product.c", tmp_path / "product.so"
    source.write_text(HEADER.read_text(encoding="utf-8") + WRAPPER, encoding="utf-8")
    options = ["-std=c99", "-pedantic-errors", "-DSTIEFEL_PLAIN_C", "-shared", "-fPIC"]
    subprocess.run(["cc", *options, source, "-o", library], check=True)
    multiply = ctypes.CDLL(library).multiply
    for rows, columns, beta, order in itertools.product(range(9), range(9), [0, 3], "CF"):
        A, B, C, D = rng.integers(-9, 9, (4, 10, 10)).astype(float)
        A, expected = A.copy(order), C.copy()
        expected[:rows, :columns] = (beta * D - 2 * A[:, :5] @ B[:5])[:rows, :columns]
        if beta == 0:
            D[:] = np.nan
        addresses = np.array([X.ctypes.data for X in (C, D, A, B)], np.uintp)
        sizes = np.array([rows, columns, 5, 10, *np.array(A.strides) // A.itemsize, 10])
        multiply(addresses.ctypes, np.array([beta, -2.0]).ctypes, sizes.ctypes)
        assert_array_equal(C, expected)
