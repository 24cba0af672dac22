"""Two classes cover every warning about a result."""

import _thread
import threading
import warnings

import numpy as np
import pytest

from stiefel_canonical import (
    AccuracyWarning,
    AlignmentWarning,
    CanonicalStiefel,
    interpolate,
)

from .curves import make_unit_vectors

CIRCLE = CanonicalStiefel(2, 1)
NEARLY_SINGULAR_MASS = np.ones((2, 2)) + 1e-12 * np.eye(2)


def interpolate_angles(angles, **options):
    return interpolate(
        CIRCLE, range(len(angles)), make_unit_vectors(np.array(angles)), **options
    )


def interpolate_reversed_mode():
    t, bases = np.linspace(0, 4, 21), np.zeros((21, 3, 2))
    bases[:, 0, 0], bases[:, 1:, 1:] = 1, make_unit_vectors(t)
    options = {"method": "rbf", "subspace": True, "singular_values": [[1, 0.1]] * 21}
    interpolate(CanonicalStiefel(3, 2), t, bases, **options)


ACCURACY_WARNING_CALLS = {
    "The samples are not resolved": lambda: interpolate_angles(
        [0, 1.5, 3, 4.5], method="bspline"
    ),
    "The samples are too spread": lambda: interpolate_angles(range(5), method="rbf"),
    "The samples are too spread.*reversed": interpolate_reversed_mode,
    "The samples make the polynomial": lambda: interpolate_angles(
        [0] * 30, method="polynomial"
    ),
    "The samples are too far apart": lambda: interpolate_angles(
        [0, 0.1], velocities=9 * make_unit_vectors(np.array([0, 0.1]) + np.pi / 2)
    ),
    "mass is nearly singular": lambda: CanonicalStiefel(2, 1, mass=NEARLY_SINGULAR_MASS),
}


@pytest.mark.parametrize("prefix", ACCURACY_WARNING_CALLS)
def test_accuracy_warnings_can_be_filtered_by_class(prefix):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", AccuracyWarning)
        with pytest.raises(AccuracyWarning, match=f"^{prefix}") as caught:
            ACCURACY_WARNING_CALLS[prefix]()
    assert isinstance(caught.value, UserWarning)
    assert not isinstance(caught.value, AlignmentWarning)


def test_warning_is_emitted_in_thread_without_user_frames():
    emitted = threading.Event()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *arguments: emitted.set()
        _thread.start_new_thread(CanonicalStiefel, (2, 1), {"mass": NEARLY_SINGULAR_MASS})
        assert emitted.wait(20)
