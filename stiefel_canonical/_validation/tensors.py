"""Detection and conversion of autograd, JAX and PyTorch arrays, without importing them."""

import sys
from typing import Any

import numpy as np

from .._core.matrices import Array


def is_traced(value: Any) -> bool:
    """Return whether an autodiff library is tracing ``value``."""
    if {cls.__name__ for cls in type(value).__mro__} & {"ArrayBox", "Tracer"}:
        return True
    if not is_torch_tensor(value):
        return False
    torch = sys.modules["torch"]
    if value.requires_grad and torch.is_grad_enabled():
        return True
    try:
        return torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    except RuntimeError:  # unpack_dual raises under vmap, which also traces.
        return True


def is_torch_tensor(value: object) -> bool:
    """Return whether ``value`` is a ``torch.Tensor``."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_bfloat16(value: object) -> bool:
    """Return whether ``value`` has dtype bfloat16, which NumPy lacks."""
    return str(getattr(value, "dtype", "")).endswith("bfloat16")


class TracedArrayError(ValueError):
    """An array has no concrete value, because a transform is tracing it."""


def _unwrap_tensor(tensor: Any) -> Array:
    """Convert ``tensor`` to NumPy inside a ``torch.func`` transform.

    There even a constant is a wrapper without storage, but ``Function.forward`` receives
    the unwrapped tensor.
    """
    arrays = []

    class Unwrap(sys.modules["torch"].autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(X: Any) -> Any:
            arrays.append(X.numpy(force=True))
            return X.new_empty(0)

        @staticmethod
        def setup_context(*_: Any) -> None:
            pass

        @staticmethod
        def vmap(*_: Any) -> None:
            raise TracedArrayError

        jvp = vmap

    if Unwrap.apply(tensor).requires_grad:
        raise TracedArrayError
    return arrays[0]


def as_numpy(value: Any) -> Array:
    """Convert ``value`` to NumPy, keeping ndarray subclasses. bfloat16 becomes float32."""
    if is_torch_tensor(value):
        value = value.float() if is_bfloat16(value) else value
        try:
            value = value.numpy(force=True)
        except RuntimeError:
            value = _unwrap_tensor(value)
    array: Array = np.asanyarray(value)
    return array.astype(np.float32) if is_bfloat16(array) else array
