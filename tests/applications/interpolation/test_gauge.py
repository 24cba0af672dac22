"""Subspaces on grids: bases are smooth, and a discontinuity has only local effects."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    interpolate,
)

from ... import oracles
from ...conftest import FrameFactory, parametrize_product
from ...curves import (
    TwoFlowCurve,
    compute_error,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)
from ...oracles import adjoint


def compute_max_step(interpolant, line, subspace=False):
    values = interpolant(line)
    return compute_error(values[1:], values[:-1], subspace)


def test_basis_is_continuous_where_spline_overshoots():
    angles = np.outer([-0.5, -0.3, 0.3, 0.5], [1, 2, 2, 1]).ravel()
    nodes = make_grid(range(4), range(4))
    interpolant = interpolate(
        CanonicalStiefel(2, 1), nodes, make_unit_vectors(angles), subspace=True
    )
    assert (
        compute_max_step(interpolant, make_grid([1.25], np.linspace(1.2, 1.3, 101))) < 1e-3
    )


@parametrize_product(
    axis_order=[[0, 1], [1, 0], [2, 0, 1], [0, 1, 2]], boundary=["slanted", "curved"]
)
def test_mode_crossing_does_not_affect_other_cells(rng, axis_order, boundary):
    flow_curve = TwoFlowCurve(FrameFactory(8, 3, False, rng))

    def is_past_jump(x):
        return x[:, 0] + x[:, 1] ** (1 if boundary == "slanted" else 1.1) > 1.02

    def evaluate_exact(x):
        modes = flow_curve(x[:, 0] + 0.1 * x[:, 2:].sum(axis=1), x[:, 1])
        return np.where(is_past_jump(x)[:, None, None], modes[..., [0, 2]], modes[..., :2])

    axis, d = np.linspace(0, 1, 11), len(axis_order)
    nodes = make_grid(*[axis, axis, axis[:3]][:d])
    bases = evaluate_exact(nodes) @ oracles.draw_frame(rng, len(nodes), 2, 2)
    with pytest.warns(AlignmentWarning, match="keep more modes"):
        interpolant = interpolate(
            CanonicalStiefel(8, 2), nodes[:, axis_order], bases, subspace=True
        )
    queries = np.array([[0.45, 0.45, 0.05], [0.65, 0.65, 0.15], [0.35, 0.55, 0.1]])[:, :d]
    values = interpolant(queries[:, axis_order])
    assert compute_error(values, evaluate_exact(queries), subspace=True) < 1e-5
    assert_allclose([interpolant(x) for x in queries[:, axis_order]], values, atol=1e-13)
    for line_end in (0.25, 0.95):  # The basis is continuous on both sides.
        line = make_grid(
            np.linspace(line_end - 0.2, line_end, 81), [line_end - 0.1], [0.1]
        )[:, :d]
        assert compute_max_step(interpolant, line[:, axis_order]) < 3e-3


def test_basis_derivative_is_continuous_at_grid_lines(tall_factory):
    axis = 2 * make_nonuniform_knots(8)
    nodes = make_grid(axis, axis)
    bases = TwoFlowCurve(tall_factory)(*nodes.T) @ tall_factory.draw_rotation(3, 64)
    interpolant = interpolate(tall_factory.make_manifold(), nodes, bases, subspace=True)
    edges = np.r_[make_grid(axis[1:-1], [0.77]), make_grid([1.23], axis[1:-1])]
    assert (
        compute_error(
            interpolant.derivative(edges - 1e-9), interpolant.derivative(edges + 1e-9)
        )
        < 1e-7
    )


def test_reduced_operators_converge_at_fourth_order(tall_factory):
    exact_curve, A, errors = TwoFlowCurve(tall_factory), tall_factory.draw_rotation(12), []
    queries = tall_factory.rng.random((12, 2))
    for sample_count in (9, 33):
        axis = np.linspace(0, 1, sample_count)
        nodes = make_grid(axis, axis)
        bases = exact_curve(*nodes.T) @ tall_factory.draw_rotation(3, sample_count**2)
        interpolant = interpolate(tall_factory.make_manifold(), nodes, bases, subspace=True)
        V = interpolant(nodes).reshape(sample_count, sample_count, 12, 3)
        rows = make_interp_spline(axis, adjoint(V) @ A @ V, 5)
        reduced = [make_interp_spline(axis, rows(a), 5)(b) for a, b in queries]
        errors.append(
            compute_error(reduced, adjoint(interpolant(queries)) @ A @ interpolant(queries))
        )
    assert np.log(errors[0] / errors[1]) / np.log(4) > 3.7


@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.slow
def test_basis_is_continuous_on_strongly_graded_axes(tall_factory, noise):
    axis = np.r_[0, 1e-6, 2e-6, 1e-3, 0.5, 0.5001, 1.5]
    nodes = make_grid(axis, axis)
    bases = TwoFlowCurve(tall_factory)(*nodes.T) + noise * tall_factory.draw_ambient(49)
    interpolant = interpolate(tall_factory.make_manifold(), nodes, bases, subspace=True)
    coarse_step, fine_step = (
        compute_max_step(interpolant, np.linspace([0.01, 0.6], [0.49, 1.4], sample_count))
        for sample_count in (100, 400)
    )
    assert fine_step < min(coarse_step / 3, 0.02)


def test_gauge_discontinuity_warns_and_reordering_axes_removes_it():
    def evaluate_exact(x):
        return make_unit_vectors(x[:, 0]) * np.exp(1j * x[:, 1, None, None] * [[0], [1]])

    manifold = ComplexCanonicalStiefel(2, 1)
    nodes = make_grid(np.linspace(0.2, 1.2, 5), np.linspace(0, 6 * np.pi, 65))
    line = np.linspace([0.2, 12.653], [1.2, 12.653], 101)
    with pytest.warns(AlignmentWarning, match="twist.*furthest first"):
        interpolant = interpolate(manifold, nodes, evaluate_exact(nodes), subspace=True)
    assert compute_error(interpolant(line), evaluate_exact(line), subspace=True) < 1e-3
    swapped = interpolate(manifold, nodes[:, ::-1], evaluate_exact(nodes), subspace=True)
    assert compute_max_step(swapped, line[:, ::-1]) < 0.011


def test_conical_intersection_warns():
    nodes = make_grid(*2 * [np.linspace(-1, 1, 8)])
    lines = make_unit_vectors(np.arctan2(*nodes.T) / 2)
    with pytest.warns(AlignmentWarning, match="conical"):
        interpolate(CanonicalStiefel(2, 1), nodes, lines, subspace=True)


JUMP_REGIONS = {
    "straight": lambda x: x[:, 0] > 0.52,
    "slanted": lambda x: x[:, 0] + x[:, 1] > 1.02,
    "round": lambda x: np.hypot(*(x - 0.5).T) < 0.33,
}


@parametrize_product(boundary=list(JUMP_REGIONS), is_complex=[False, True])
@pytest.mark.slow
def test_reduced_operators_converge_in_cells_adjacent_to_discontinuity(
    rng, is_complex, boundary
):
    flow_curve, is_past_jump = (
        TwoFlowCurve(FrameFactory(8, 3, is_complex, rng)),
        JUMP_REGIONS[boundary],
    )
    manifold = FrameFactory(8, 2, is_complex, rng).make_manifold()
    A = rng.normal(size=(8, 8))

    def evaluate_monomials(x):
        return np.polynomial.polynomial.polyvander2d(*x.T, [5, 5])[:, degrees <= 5]

    degrees, errors = np.add.outer(range(6), range(6)).ravel(), []
    for sample_count in (11, 21):
        nodes, h = make_grid(*2 * [np.linspace(0, 1, sample_count)]), 1 / (sample_count - 1)
        modes = flow_curve(*nodes.T)
        bases = np.where(
            is_past_jump(nodes)[:, None, None], modes[..., [0, 2]], modes[..., :2]
        )
        bases = bases @ oracles.draw_frame(rng, len(nodes), 2, 2, is_complex=is_complex)
        with pytest.warns(AlignmentWarning, match="The samples jump"):
            interpolant = interpolate(manifold, nodes, bases, subspace=True)
        V, max_error = interpolant(nodes), 0
        assert compute_error(V, bases, subspace=True) < 1e-13
        for x in nodes[(nodes < 1).all(axis=1)] + h * np.array([0.4, 0.7]):
            steps = abs(nodes - x).max(axis=1) / h
            is_same_side = is_past_jump(nodes) == is_past_jump(x[None])
            if (
                is_same_side[steps < 1].all()
                and not is_same_side[steps < 2].all()
                and abs(x - 0.5).max() < 0.3
            ):
                is_in_stencil, W = is_same_side & (steps < 6), interpolant(x)
                reduced = (adjoint(V[is_in_stencil]) @ A @ V[is_in_stencil]).reshape(-1, 4)
                fit = np.linalg.lstsq(
                    evaluate_monomials((nodes[is_in_stencil] - x) / h), reduced
                )
                max_error = max(
                    max_error, compute_error(fit[0][0], (adjoint(W) @ A @ W).ravel())
                )
        errors.append(max_error)
        assert_allclose(
            pickle.loads(pickle.dumps(interpolant))(nodes[::37]), V[::37], atol=1e-12
        )
    assert 0 < errors[1] < min(errors[0] / 4, 2e-5)
