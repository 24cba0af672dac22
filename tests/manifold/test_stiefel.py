"""The manifold's interface to Pymanopt and Python: return types, subclasses and copies."""

import copy
import pickle

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import CanonicalStiefel, interpolate

from .. import oracles
from ..curves import METHODS, TwoFlowCurve, make_grid


class LabeledStiefel(CanonicalStiefel):
    __slots__ = ("unit",)

    def __init__(self, label, rows):
        super().__init__(rows, 3, retraction="polar")
        self.label, self.unit = label, "meter"


@pytest.mark.parametrize("k", [1, 2])
def test_scalar_results_are_float64(tall_factory, k):
    manifold, (U, W) = (
        tall_factory.make_manifold(k=k),
        tall_factory.draw_frame(2, *[k][: k - 1]),
    )
    X = tall_factory.draw_tangent(U)
    scalars = manifold.inner_product(U, X, X), manifold.norm(U, X), manifold.dist(U, W)
    assert {type(value) for value in (*scalars, manifold.dist(U, U))} == {np.float64}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Pymanopt computes 0 / 0.
@pytest.mark.usefixtures("rng")
def test_conjugate_gradient_handles_zero_gradient():
    manifold = CanonicalStiefel(10, 3)
    numpy = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        numpy(lambda U: np.sum(np.maximum(np.abs(U) - 0.6, 0) ** 2)),
        euclidean_gradient=numpy(lambda U: 2 * np.maximum(np.abs(U) - 0.6, 0) * np.sign(U)),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0)
    assert max(optimizer.run(problem).cost for _ in range(200)) < 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble, np.int8])
@pytest.mark.parametrize("retraction", ["qr", "polar", "cayley", "exp"])
def test_inner_loop_methods_compute_in_double_precision(tall_factory, dtype, retraction):
    manifold = tall_factory.make_manifold(retraction=retraction)
    U, X = np.eye(12, 3), 100 * np.eye(12, 3, -3)  # The squares overflow an int8.
    for method, arguments in [
        (manifold.inner_product, (U, X, X)),
        (manifold.norm, (U, X)),
        (manifold.projection, (U, X)),
        (manifold.transport, (U, U, X)),
        (manifold.retraction, (U, X)),
        (manifold.euclidean_to_riemannian_gradient, (U, X)),
        (manifold.euclidean_to_riemannian_hessian, (U, X, X, X)),
        (manifold.zero_vector, (U,)),
    ]:
        result = method(*(Y.astype(dtype) for Y in arguments))
        assert result.dtype == (
            complex if tall_factory.is_complex and result.ndim else float
        )
        assert_array_equal(result, method(*arguments))


@pytest.mark.parametrize(
    "copy_function", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_subclass_attributes_are_preserved_by_deepcopy_and_pickle(copy_function):
    original = LabeledStiefel("modes", 6)
    original.label += " 1 to 3"
    clone, U = copy_function(original), np.eye(6, 3)
    assert (type(clone), clone.label, clone.unit) == (
        LabeledStiefel,
        "modes 1 to 3",
        "meter",
    )
    assert_array_equal(clone.retraction(U, U[::-1]), original.retraction(U, U[::-1]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("subspace", [False, True])
def test_interpolant_copies_its_inputs_and_is_picklable(tall_factory, method, subspace):
    nodes = tall_factory.rng.permutation(make_grid([0, 0.2, 0.5], [0, 0.3, 0.4]))
    frames = TwoFlowCurve(tall_factory)(*nodes.T)
    frames = frames @ tall_factory.draw_ambient(9)[:, :3] if subspace else frames
    options = {"method": method, "subspace": subspace, "extrapolate": True}
    interpolant = interpolate(tall_factory.make_manifold(), nodes, frames, **options)
    expected = interpolant([0.6, 0.1])
    nodes[:] = frames[:] = np.nan
    assert_array_equal(interpolant([0.6, 0.1]), expected)
    assert_allclose(
        pickle.loads(pickle.dumps(interpolant))([0.6, 0.1]), expected, atol=1e-10
    )


def test_n_p_k_are_instance_attributes():
    manifold = CanonicalStiefel(6, 2, k=3)
    assert vars(manifold).items() >= {"n": 6, "p": 2, "k": 3}.items()
    assert manifold.__getstate__().items() >= {"_n": 6, "_p": 2, "_k": 3}.items()


def test_setstate_restores_missing_n_p_k():
    state = CanonicalStiefel(6, 2, k=3).__getstate__()
    del state["n"], state["p"], state["k"]
    manifold = CanonicalStiefel.__new__(CanonicalStiefel)
    manifold.__setstate__(state)
    assert (manifold.n, manifold.p, manifold.k) == (6, 2, 3)


@pytest.mark.parametrize(("n", "p"), [(10, 3), (100, 40)])
def test_pair_mean_ignores_subclass_overrides(rng, n, p):
    class Overridden(CanonicalStiefel):
        log = exp = geodesic = None

    U = oracles.draw_frame(rng, n, p)
    X = oracles.draw_tangent(rng, U)
    actual = Overridden(n, p).pair_mean(U, oracles.exp(U, X))
    assert np.abs(actual - oracles.exp(U, X / 2)).max() < 1e-13
