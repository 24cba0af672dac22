"""Curves of frames with closed forms, as references for interpolation."""

import numpy as np
import scipy.linalg

from . import oracles

METHODS = ["geodesic", "spline", "bspline", "polynomial", "rbf"]


class TwoFlowCurve:
    """The curve ``expm(t A) expm(t B) U``, which is not a geodesic."""

    def __init__(self, factory):
        identity = np.eye(factory.n, dtype=complex if factory.is_complex else float)
        self.A = factory.draw_tangent(identity)
        self.B = factory.draw_tangent(identity)
        self.U = factory.draw_frame()

    def __call__(self, t, s=None, middle=None):
        flow_a = scipy.linalg.expm(np.multiply.outer(t, self.A))
        flow_b = scipy.linalg.expm(np.multiply.outer(t if s is None else s, self.B))
        return (flow_a if middle is None else flow_a @ middle) @ flow_b @ self.U

    def velocity(self, t):
        return self(t, middle=self.A + self.B)


def make_nonuniform_knots(knot_count):
    t = np.linspace(0, 1, knot_count)
    t[1:-1:2] += 0.3 / knot_count
    return t


def compute_error(actual, expected, subspace=False):
    """Return the maximum absolute difference, of the projectors if ``subspace``."""
    if subspace:
        actual, expected = oracles.projector(actual), oracles.projector(expected)
    return np.abs(actual - expected).max()


def make_unit_vectors(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)[..., None]


def compute_well_modes(depths, n=60):
    """Return the two lowest modes in a quadratic well, signed to be positive in row 8."""
    x = np.linspace(0, 1, n + 2)[1:-1]
    K = (n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    potentials = np.multiply.outer(depths, np.diag((x - 0.3) ** 2))
    modes = np.linalg.eigh(K + potentials)[1][..., :2]
    return modes * np.sign(modes[..., 8:9, :])


def make_grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
