"""Each composition of two transforms matches the oracle, or raises a documented error.

The costs are scalar functions of two real parameters, computed from frames on St(3, 1). The
oracle is the same cost, written in the library with the closed-form formulas of the sphere.
"""

import itertools
from pathlib import Path

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, differentiable, interpolate

from ..conftest import run_python
from ..curves import make_grid, make_unit_vectors

SPHERE = CanonicalStiefel(3, 1)
PARAMETER = np.array([0.3, 0.5])
DIRECTION = np.array([0.7, -0.4])
NODES = make_grid(*2 * [np.linspace(0, 1, 3)])
#: The polynomial reproduces these frames exactly.
POLYNOMIAL_SURFACE = interpolate(
    CanonicalStiefel(2, 1),
    NODES,
    make_unit_vectors(NODES.prod(axis=1)),
    method="polynomial",
)
#: The four control points of a bilinear B-spline.
CORNERS = np.sqrt([[1, 0], [0.9, 0.1], [0.8, 0.2], [1, 0]]) * [
    [1, 1],
    [1, -1],
    [1, 1],
    [1, 1],
]
BSPLINE_SURFACE = interpolate(
    CanonicalStiefel(2, 1), make_grid([0, 2], [0, 1]), CORNERS[..., None], method="bspline"
)


class SphereOracle:
    """Closed-form geometry of the unit sphere, in the array namespace ``xp``."""

    def __init__(self, xp):
        self.xp = xp

    def dist(self, a, b):
        return self.xp.arccos((a * b).sum())

    def squared_dist(self, a, b):
        return self.dist(a, b) ** 2

    def log(self, a, b):
        angle = self.dist(a, b)
        return (b - a * self.xp.cos(angle)) * angle / self.xp.sin(angle)

    def exp(self, a, X):
        length = self.norm(a, X)
        return a * self.xp.cos(length) + X * self.xp.sin(length) / length

    def pair_mean(self, a, b):
        return self.nearest_point(a + b)

    def mean(self, points, weights):
        return self.exp(points[0], self.log(*points) * weights[1] / weights.sum())

    def evaluate_bspline(self, x):
        top = [(1 - x[0] / 2) + x[0] / 2 * 0.8**0.5, x[0] / 2 * 0.2**0.5]
        bottom = [(1 - x[0] / 2) * 0.9**0.5 + x[0] / 2, -(1 - x[0] / 2) * 0.1**0.5]
        entries = (1 - x[1]) * self.xp.stack(top) + x[1] * self.xp.stack(bottom)
        return self.nearest_point(entries[:, None])

    def nearest_point(self, Y):
        return Y / self.norm(Y, Y)

    def norm(self, _, X):
        return self.xp.sqrt((X * X).sum())

    def evaluate_polynomial(self, x):
        return self.xp.stack([self.xp.cos(x[0] * x[1]), self.xp.sin(x[0] * x[1])])[:, None]


#: Each takes a geometry, the interpolants, the parameter, two frames and a tangent vector.
CALLS = {
    "squared_dist": lambda g, c, x, a, b, X: g.squared_dist(a, b),
    "dist": lambda g, c, x, a, b, X: g.dist(a, b),
    "norm": lambda g, c, x, a, b, X: g.norm(a, X),
    "log": lambda g, c, x, a, b, X: g.log(a, b)[1, 0],
    "exp": lambda g, c, x, a, b, X: g.exp(a, X)[1, 0],
    "pair_mean": lambda g, c, x, a, b, X: g.pair_mean(a, b)[1, 0],
    "nearest_point": lambda g, c, x, a, b, X: g.nearest_point(a + 2 * b)[1, 0],
    "mean": lambda g, c, x, a, b, X: g.mean([a, b], x)[1, 0],
    "polynomial": lambda g, c, x, a, b, X: c["polynomial"](x)[1, 0],
    "bspline": lambda g, c, x, a, b, X: c["bspline"](x)[1, 0],
}
#: These calls have only a first derivative.
FIRST_ORDER_CALLS = ["mean", "polynomial"]
SECOND_ORDER_CALLS = [call for call in CALLS if call not in FIRST_ORDER_CALLS]


def make_costs(xp, array, calls):
    """Return a cost that sums ``calls`` through this package, and its oracle."""
    sphere = SphereOracle(xp)
    A, B, C = map(
        array, np.array([[[1, 0.2, 0]], [[0, 1, 0.3]], [[0.1, 0, 1]]]).swapaxes(1, 2)
    )

    def make_cost(geometry, interpolants):
        def compute_cost(x):
            a = sphere.nearest_point(A + x[0] * B + x[1] ** 2 * C)
            b = sphere.nearest_point(B + x[1] * A + x[0] * C)
            X = b - a * (a * b).sum()
            return sum(CALLS[call](geometry, interpolants, x, a, b, X) for call in calls)

        return compute_cost

    cost = make_cost(
        differentiable(SPHERE),
        {
            "polynomial": differentiable(POLYNOMIAL_SURFACE),
            "bspline": differentiable(BSPLINE_SURFACE),
        },
    )
    return cost, make_cost(
        sphere,
        {"polynomial": sphere.evaluate_polynomial, "bspline": sphere.evaluate_bspline},
    )


def check_composition(transforms, outer, inner, xp, array, calls):
    """Check ``outer`` of ``inner``, and return whether the library can compose them.

    ``transforms`` maps a name to a function from costs to costs, and its derivative order.
    """
    (f, outer_order) = transforms[outer]
    (g, inner_order) = transforms[inner]
    cost, oracle = make_costs(xp, array, calls)
    try:
        expected = f(g(oracle))(array(PARAMETER))
    except RuntimeError, AssertionError, NotImplementedError:
        return False  # The library itself cannot compose these transforms.
    if outer_order + inner_order > (1 if calls[0] in FIRST_ORDER_CALLS else 2):
        with pytest.raises(NotImplementedError, match="order is too high"):
            f(g(cost))(array(PARAMETER))
    else:
        assert float(f(g(cost))(array(PARAMETER))) == pytest.approx(
            float(expected), rel=1e-6
        )
    return True


@pytest.mark.parametrize("call", CALLS)
def test_autograd_transform_pairs_match_oracle(call):
    transforms = {
        "grad": (lambda f: lambda x: anp.dot(autograd.grad(f)(x), DIRECTION), 1),
        "jvp": (lambda f: lambda x: autograd.make_jvp(f)(x)(DIRECTION)[1], 1),
        "jacobian": (lambda f: lambda x: autograd.jacobian(f)(x)[1], 1),
    }
    for pair in itertools.product(transforms, repeat=2):
        assert check_composition(transforms, *pair, anp, np.asarray, [call])


def make_jax_transforms(jax):
    scales = np.array([[1], [0.8]])
    return {
        "grad": (lambda f: lambda x: jax.grad(f)(x) @ DIRECTION, 1),
        "jacfwd": (lambda f: lambda x: jax.jacfwd(f)(x) @ DIRECTION, 1),
        "linearize": (lambda f: lambda x: jax.linearize(f, x)[1](DIRECTION), 1),
        "vmap": (lambda f: lambda x: jax.vmap(f)(x * scales) @ DIRECTION, 0),
        "jit": (jax.jit, 0),
        "checkpoint": (jax.checkpoint, 0),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer", ["grad", "jacfwd", "linearize", "vmap", "jit", "checkpoint"]
)
@pytest.mark.parametrize(
    "calls", [FIRST_ORDER_CALLS, SECOND_ORDER_CALLS], ids=["first_order", "second_order"]
)
def test_jax_transform_pairs_match_oracle(jax, calls, outer):
    transforms = make_jax_transforms(jax)
    for inner in transforms:
        assert check_composition(
            transforms, outer, inner, jax.numpy, jax.numpy.asarray, calls
        )


@pytest.mark.parametrize("pair", [("jacfwd", "grad"), ("vmap", "linearize")], ids=str)
def test_jax_transforms_match_oracle_under_jit_and_checkpoint(jax, pair):
    def wrap_in_jit(transform):
        function, order = transform
        return lambda f: jax.jit(function(jax.checkpoint(f))), order

    transforms = {name: wrap_in_jit(t) for name, t in make_jax_transforms(jax).items()}
    assert check_composition(
        transforms, *pair, jax.numpy, jax.numpy.asarray, ["log", "dist"]
    )


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr Node")
@pytest.mark.parametrize(
    "calls",
    [*([call] for call in FIRST_ORDER_CALLS), SECOND_ORDER_CALLS],
    ids=[*FIRST_ORDER_CALLS, "second_order"],
)
def test_torch_transform_pairs_match_oracle(torch, calls):
    F = torch.func
    v = torch.tensor(DIRECTION)
    scales = torch.tensor(np.array([[1], [0.8]]))
    transforms = {
        "grad": (lambda f: lambda x: F.grad(f)(x) @ v, 1),
        "jvp": (lambda f: lambda x: F.jvp(f, (x,), (v,))[1], 1),
        "jacrev": (lambda f: lambda x: F.jacrev(f)(x) @ v, 1),
        "jacfwd": (lambda f: lambda x: F.jacfwd(f)(x) @ v, 1),
        "vmap": (lambda f: lambda x: F.vmap(f)(x * scales) @ v, 0),
        "hessian": (lambda f: lambda x: v @ F.hessian(f)(x) @ v, 2),
        "linearize": (lambda f: lambda x: F.linearize(f, x)[1](v), 1),
        "identity": (lambda f: f, 0),
    }
    for pair in itertools.product(transforms, repeat=2):
        if pair in [("grad", "linearize"), ("jacrev", "linearize")]:
            continue  # PyTorch returns uninitialized values, also for the oracle.
        composes = check_composition(transforms, *pair, torch, torch.tensor, calls)
        assert composes or ("linearize" in pair and "identity" not in pair), pair


def test_manifold_accepts_detached_tensor_inside_torch_transform(torch):
    U = torch.eye(3, 1, dtype=torch.float64)
    W = torch.tensor([[0.6], [0.8], [0]]).double()

    def cost(U):
        return (U * torch.tensor(SPHERE.log(U.detach(), W))).sum()

    for mode in (torch.func.grad, torch.func.jacfwd):
        assert_allclose(mode(cost)(U), SPHERE.log(U, W), atol=1e-15)
    for transform, argument in [(torch.func.grad, U), (torch.func.vmap, U[None])]:
        with pytest.raises(ValueError, match="being traced"):
            transform(lambda U: torch.tensor(SPHERE.dist(U, W)))(argument)


@pytest.mark.usefixtures("jax")
@pytest.mark.slow
def test_jax_sharded_gradients_match_unsharded():
    program = Path(__file__).with_name("jax_sharding_checks.py").read_text(encoding="utf-8")
    output = run_python(program, ("torch",), JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")
    assert output == "passed\n"
