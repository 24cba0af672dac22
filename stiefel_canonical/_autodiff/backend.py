"""The backend base class, which implements NumPy, and backend selection."""

import sys
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from .._validation import tensors
from .rules import Rule, Tensor, Tensors

#: Recursion limit for nested lists, which terminates on a list that contains itself.
_MAX_LIST_DEPTH = 8


class Backend:
    """The NumPy backend, which records no derivatives. Other backends subclass it."""

    xp: Any = np

    def is_native_array(self, value: object) -> bool:
        """Return whether ``value`` is a library array that must not go to NumPy."""
        return False

    def is_complex(self, X: Tensor) -> bool:
        """Return whether ``X`` has a complex dtype."""
        return bool(X.dtype.kind == "c")

    def to_double(self, X: Tensor, dtype: type) -> Tensor:
        """Convert ``X`` to a native array of ``dtype``, ``float`` or ``complex``."""
        return np.asarray(X, dtype)

    def to_input_precision(self, X: Tensor, inputs: Tensors) -> Tensor:
        """Convert ``X`` to the precision and device of ``inputs``."""
        return X.astype(self._get_result_dtype(X, inputs), copy=False)[()]

    def broadcast(self, X: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Broadcast ``X`` to ``shape``, which may add leading axes."""
        return self.xp.broadcast_to(X, shape)

    def colocate(self, arrays: list[Tensor]) -> list[Tensor]:
        """Return ``arrays`` with the same sharding over devices."""
        return arrays

    def add(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return ``X + Y``, in a form that nested forward mode can differentiate."""
        return X + Y

    def inner(self, X: Tensor, Y: Tensor, ndim: int) -> Tensor:
        """Return ``Re Σ conj(X) Y`` over the last ``ndim`` axes, in the same form."""
        products = self.xp.real(self.xp.conj(X) * Y)
        return self.xp.sum(products, tuple(range(-ndim, 0))) if ndim else products

    def apply(self, rule: Rule, *arguments: Tensor) -> Tensors:
        """Call ``rule.function`` on ``arguments``, and record its derivatives."""
        return rule.function(*arguments)

    def _get_result_dtype(self, X: Tensor, inputs: Tensors) -> Any:
        bit_widths = [np.finfo(Y.dtype).bits for Y in inputs if Y.dtype.kind in "fc"]
        dtype = np.dtype(f"float{min(max(bit_widths, default=64), 64)}")
        return np.result_type(dtype, np.complex64) if self.is_complex(X) else dtype


def get_backend(*values: Any) -> Backend:
    """Return the backend for ``values``, preferring a library that traces them."""
    arrays = [(X, name) for X in _iter_leaves(values) if (name := _get_library_name(X))]
    names = [name for X, name in arrays if tensors.is_traced(X)] or [n for _, n in arrays]
    return _load_backend(names[0]) if names else Backend()


@cache
def _load_backend(library: str) -> Backend:
    return import_module(f".{library}_backend", __package__).BACKEND


def contains_native_array(backend: Backend, value: Any) -> bool:
    """Return whether ``value`` is, or contains, a native array of ``backend``."""
    return any(map(backend.is_native_array, _iter_leaves([value])))


def is_sequence(value: Any) -> bool:
    """Return whether ``value`` is a list, a tuple or an autograd ``SequenceBox``."""
    return isinstance(value, list | tuple) or type(value).__name__ == "SequenceBox"


def _iter_leaves(values: Any, depth: int = 0) -> Iterator[Any]:
    for value in values:
        if is_sequence(value) and depth < _MAX_LIST_DEPTH:
            yield from _iter_leaves(value, depth + 1)
        elif not isinstance(value, np.ndarray | int | float | complex):
            yield value


def _get_library_name(value: Any) -> str | None:
    if tensors.is_torch_tensor(value):
        return "torch"
    if isinstance(value, getattr(sys.modules.get("jax"), "Array", ())):
        return "jax"
    return "autograd" if type(value).__name__ == "ArrayBox" else None
