"""Elementary operations on matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical._core.matrices import compute_inverse_sqrt

from .. import oracles


@pytest.mark.parametrize("defect", [0, 1e-9, 1e-7, 3e-6, 1e-4, 0.1])
def test_inverse_sqrt_is_accurate_for_any_defect(rng, is_complex, defect):
    R = oracles.draw_frame(rng, 3, 3, is_complex=is_complex)
    values = 1 + defect * np.array([1, -1, 0.5])
    actual = compute_inverse_sqrt((R * values) @ R.conj().T)
    assert_allclose(actual, (R / np.sqrt(values)) @ R.conj().T, atol=3e-15, rtol=0)
