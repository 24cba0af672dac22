"""Adapters that give autograd, JAX and PyTorch one interface on NumPy arrays.

Gradients use the inner product ``Re tr(Xᴴ Y)``, regardless of the library's convention.
"""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest


class AutogradAdapter:
    name = "autograd"
    xp = anp
    to_array = staticmethod(np.asarray)

    def jvp(self, function, primals, tangents):
        return autograd.make_jvp(lambda X: function(*X))(tuple(primals))(tuple(tangents))[1]

    def vjp(self, function, primals, G):
        pullback, _ = autograd.make_vjp(lambda X: function(*X))(tuple(primals))
        return [np.conj(X) for X in pullback(np.conj(G))]

    def hvp(self, function, primals, tangents):
        gradient = autograd.grad(lambda X: function(*X))

        def compute_directional_derivative(X):
            return sum(
                anp.sum(anp.real(G * V)) for G, V in zip(gradient(X), tangents, strict=True)
            )

        return [
            np.conj(X)
            for X in autograd.grad(compute_directional_derivative)(tuple(primals))
        ]


class JaxAdapter:
    name = "jax"

    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.xp = self.jax.numpy
        self.to_array = self.jax.numpy.asarray

    def jvp(self, function, primals, tangents):
        return np.asarray(self.jax.jvp(function, list(primals), list(tangents))[1])

    def vjp(self, function, primals, G):
        _, pullback = self.jax.vjp(function, *primals)
        return [np.conj(X) for X in pullback(self.to_array(np.conj(G)))]

    def hvp(self, function, primals, tangents):
        gradient = self.jax.grad(function, range(len(primals)))
        return [
            np.conj(X) for X in self.jax.jvp(gradient, list(primals), list(tangents))[1]
        ]


class TorchAdapter:
    name = "pytorch"

    def __init__(self):
        self.xp = pytest.importorskip("torch")
        self.to_array = self.xp.tensor

    def jvp(self, function, primals, tangents):
        arguments = tuple(map(self.to_array, primals)), tuple(map(self.to_array, tangents))
        return self.xp.func.jvp(function, *arguments)[1].numpy(force=True)

    def vjp(self, function, primals, G):
        primals = [self.to_array(X, requires_grad=True) for X in primals]
        results = self.xp.autograd.grad(
            function(*primals), primals, self.to_array(np.array(G))
        )
        return [X.numpy(force=True) for X in results]

    def hvp(self, function, primals, tangents):
        primals = [self.to_array(X, requires_grad=True) for X in primals]
        gradients = self.xp.autograd.grad(function(*primals), primals, create_graph=True)
        results = self.xp.autograd.grad(
            gradients, primals, list(map(self.to_array, tangents))
        )
        return [X.numpy(force=True) for X in results]


@pytest.fixture(
    params=[
        AutogradAdapter,
        pytest.param(JaxAdapter, marks=pytest.mark.jax),
        pytest.param(TorchAdapter, marks=pytest.mark.torch),
    ]
)
def library(request):
    return request.param()


@pytest.fixture
def autograd_adapter():
    """The autograd adapter, for tests of behavior that is the same in all libraries."""
    return AutogradAdapter()
