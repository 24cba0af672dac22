"""Dimensions align by name. ``test_invariances.py`` transposes every argument."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from xarray import DataArray

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    common_basis,
    differentiable,
    interpolate,
    karcher_mean,
)

from .. import oracles

MANIFOLD = CanonicalStiefel(4, 2)
FRAMES = oracles.polar(
    np.eye(4, 2) + np.random.default_rng(0).normal(0, 0.1, (3, 3, 3, 4, 2))
)


def make_data_array(names, values=FRAMES):
    names = names.split()
    return DataArray(values[(0,) * (5 - len(names))], dims=names)


@pytest.mark.parametrize(
    ("first", "second", "insert_first", "insert_second"),
    [
        ("member time", "member", (), 1),
        ("member", "member time", 1, ()),
        ("time member", "member run", 2, ()),
        ("member time run", "member run", (), 1),
        ("member time", "member t", (), ()),
        ("time", "member time", (), ()),
        ("dim_row dim_time", "dim_row", (), 1),
        ("dim_0 dim_1", "dim_0", (), ()),
    ],
)
def test_shared_dimensions_broadcast_by_name(first, second, insert_first, insert_second):
    a, b = (
        make_data_array(f"{first} x mode"),
        make_data_array(f"{second} x mode", FRAMES[::-1, ::-1, ::-1]),
    )
    U, W = np.expand_dims(a.values, insert_first), np.expand_dims(b.values, insert_second)
    for call in (
        MANIFOLD.dist,
        MANIFOLD.projection,
        differentiable(MANIFOLD).dist,
        lambda a, b: align(a, b, by="rotation"),
        lambda a, b: MANIFOLD.transport(a, a, b),
    ):
        assert_array_equal(call(a, b), call(U, W))


def test_dimensions_align_among_later_arguments_with_matrix_axes_last():
    U, X, Y = (
        FRAMES[0, 0, 0],
        make_data_array("member time x mode"),
        make_data_array("member x mode"),
    )
    expected = MANIFOLD.inner_product(U, X.values, Y.values[:, None])
    assert_array_equal(MANIFOLD.inner_product(U, X, Y), expected)
    actual = MANIFOLD.dist(make_data_array("x mode"), Y.transpose("x", "mode", "member"))
    assert_array_equal(actual, MANIFOLD.dist(U, Y.values))


def test_eigenvalues_broadcast_with_expanded_points():
    a, b = make_data_array("member x mode"), make_data_array("member time x mode")
    expected = align(a.values[:, None], b.values, by="rotation")
    assert_allclose(align(a, b, eigenvalues=np.ones((3, 2))), expected, atol=1e-14)


def test_initial_point_aligns_with_unreduced_dimensions():
    points, initial_point = (
        make_data_array("member trial time x mode"),
        make_data_array("member x mode"),
    )
    options = {"axis": 1, "tolerance": 9}
    actual = karcher_mean(MANIFOLD, points, initial_point=initial_point, **options).point
    assert_allclose(actual, initial_point.values[:, None].repeat(3, 1), atol=1e-14)


def test_list_items_are_transposed_like_first_item():
    rotations = oracles.polar(np.eye(2) + FRAMES[0, 0, :, 2:])
    items = [DataArray(R, dims=("x", "mode")) for R in rotations]
    assert_array_equal(align([items[0], items[1].T, items[2]]), align(rotations))


def test_weights_dimension_must_match_axis():
    points, weights = (
        make_data_array("subject trial x mode"),
        DataArray([1, 2, 3], dims="subject"),
    )
    with pytest.raises(ValueError, match=r"along the dimension 'subject'.*axis=0"):
        karcher_mean(MANIFOLD, points, weights, axis=1)
    for argument, axis in [(weights, 0), (weights, -4), (DataArray([1, 2, 3]), 1)]:
        actual = karcher_mean(MANIFOLD, points, argument, axis=axis).point
        expected = karcher_mean(MANIFOLD, points.values, [1, 2, 3], axis=axis).point
        assert_array_equal(actual, expected)


def test_parameters_dimension_must_be_first_in_points():
    points, t = make_data_array("factor time x mode"), DataArray([0, 1, 3], dims="time")
    for call in (
        lambda X, t: interpolate(CanonicalStiefel(4, 2, k=3), t, X)(0.5),
        lambda X, t: align(X, parameters=t, by="rotation"),
    ):
        with pytest.raises(ValueError, match=r"points.transpose\('time', ...\)"):
            call(points, t)
        expected = call(points.values.swapaxes(0, 1), t.values)
        assert_array_equal(call(points.transpose("time", ...), t), expected)


def test_parameters_may_share_a_name_with_the_rows():
    points, t = make_data_array("time x mode"), DataArray([0, 1, 3], dims="x")
    expected = interpolate(MANIFOLD, t.values, points.values)(0.5)
    assert_array_equal(interpolate(MANIFOLD, t, points)(0.5), expected)


def test_transport_ignores_transposed_point_a():
    a, b, X = make_data_array("time x mode")
    assert_array_equal(MANIFOLD.transport(a.T, b, X), MANIFOLD.projection(b, X))


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("name", ["x", "mode"])
def test_eigenvalues_may_be_named_after_the_rows(count, name):
    """``xarray.apply_ufunc`` names the eigenvalues of eigh after the row dimension."""
    values = np.array([[1, 1], [2, 3], [4, 5]])[:count]
    points = make_data_array("time x mode")[:count]
    for call in (
        lambda X, w: align(X, FRAMES[1, 1, 1], eigenvalues=w),
        lambda X, w: common_basis(X, singular_values=w)[0],
        lambda X, w: interpolate(
            MANIFOLD, range(count), X, subspace=True, singular_values=w
        )(0.5),
    ):
        argument = DataArray(values, dims=("time", name))
        for w in (argument, argument.T):
            assert_array_equal(call(points, w), call(points.values, values))


@pytest.mark.parametrize("dim_order", ["a b", "b a"])
def test_distinct_dimensions_get_separate_axes_if_later_argument_has_both(dim_order):
    U, X = make_data_array("a x mode"), make_data_array("b x mode", FRAMES[::-1])
    Y = make_data_array("a b x mode", FRAMES[1:])
    expected = MANIFOLD.inner_product(U.values[:, None], X.values, Y.values)
    for geometry in (MANIFOLD, differentiable(MANIFOLD)):
        actual = geometry.inner_product(U, X, Y.transpose(*dim_order.split(), ...))
        assert_allclose(actual, expected, atol=1e-14)


def test_stack_dimension_at_factor_axis_raises_with_transpose_hint():
    manifold = CanonicalStiefel(4, 2, k=3)
    U, X = (
        make_data_array("factor x mode"),
        make_data_array("factor member x mode", FRAMES[1:]),
    )
    for call in (
        manifold.norm,
        manifold.dist,
        differentiable(manifold).dist,
        lambda U, X: manifold.transport(U, U, X),
    ):
        with pytest.raises(ValueError, match=r"transpose\('member', \.\.\.\)"):
            call(U, X)
        expected = call(U.values, X.values.swapaxes(0, 1))
        assert_array_equal(call(U, X.transpose("member", ...)), expected)


def test_missing_factor_dimension_raises_with_expand_dims_hint():
    manifold = CanonicalStiefel(4, 2, k=3)
    U, W = make_data_array("time factor x mode"), make_data_array("time x mode", FRAMES[1:])
    with pytest.raises(ValueError, match=r"expand_dims\({'factor': k}, axis=-3\)"):
        manifold.dist(U, W)
    expected = manifold.dist(U.values, W.values[:, None].repeat(3, axis=1))
    assert_array_equal(manifold.dist(U, W.expand_dims({"factor": 3}, axis=-3)), expected)
