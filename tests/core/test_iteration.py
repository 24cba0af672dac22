"""A fuzz test of ``log`` on compositions of the perturbations that occur in practice."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from .. import oracles, pairs
from ..conftest import FrameFactory

small_angles = st.floats(-14, -1).map(lambda exponent: 10**exponent)
angles = st.one_of(
    st.floats(0, np.pi),
    small_angles,
    st.builds(
        lambda base, offset: base - offset,
        st.sampled_from([np.pi / 2, np.pi]),
        small_angles,
    ),
    st.sampled_from([np.pi / 2, np.pi]),
)


def rotate_column_pair(W, column, angle):
    rotation, plane = np.eye(W.shape[1]), [column - 1, column]
    if W.shape[1] > 1:
        c, s = np.cos(angle), np.sin(angle)
        rotation[np.ix_(plane, plane)] = [[c, -s], [s, c]]
    return W @ rotation


def shift_column_phase(W, column, angle):
    phase = np.exp(1j * angle) if np.iscomplexobj(W) else -1
    return W * np.where(np.arange(W.shape[1]) == column, phase, 1)


PERTURBATIONS = {
    "flip": lambda s, W, j, a: pairs.flip_columns(W, j + 1),
    "phase": lambda s, W, j, a: shift_column_phase(W, j, a),
    "permute columns": lambda s, W, j, a: W[:, s.rng.permutation(s.p)],
    "permute rows": lambda s, W, j, a: W[s.rng.permutation(s.n)],
    "change basis": lambda s, W, j, a: W @ s.draw_rotation(s.p),
    "rotate two columns": lambda s, W, j, a: rotate_column_pair(W, j, a),
    "move a column": lambda s, W, j, a: pairs.rotate_column(s.rng, W, j, a),
    "noise": lambda s, W, j, a: pairs.add_noise(s.rng, W, a / np.pi),
}


@st.composite
def draw_hard_pair(draw):
    n = draw(st.integers(2, 14))
    p, seed = draw(st.integers(1, min(n, 7))), draw(st.integers(0, 2**32))
    factory = FrameFactory(n, p, draw(st.booleans()), np.random.default_rng(seed))
    U = factory.draw_frame()
    U = W = np.eye(n, p, dtype=U.dtype) if draw(st.booleans()) else U
    perturbations = st.tuples(
        st.sampled_from(list(PERTURBATIONS)), st.integers(0, p - 1), angles
    )
    for name, column, angle in draw(st.lists(perturbations, min_size=1, max_size=5)):
        W = PERTURBATIONS[name](factory, W, column, angle)
    return factory, U, W if pairs.are_connected(U, W) else pairs.flip_columns(W, 1)


@given(draw_hard_pair())
def test_log_inverts_exp_for_hard_pairs(case):
    factory, U, W = case
    result = factory.make_manifold().solve_log(U, W)
    assert result.tangent_vector.dtype == U.dtype
    assert oracles.compute_log_error(U, W, result.tangent_vector) < 1e-11
    assert abs(oracles.norm(U, result.tangent_vector) - result.distance) < 1e-11
    assert result.iterations <= 25
    # A multistart search must never find a distance below lower_bound.
    if not result.is_shortest:
        upper_bound = factory.make_manifold().solve_log(W, U, starts=3).distance
        assert result.lower_bound <= min(upper_bound, result.distance) + 1e-11
