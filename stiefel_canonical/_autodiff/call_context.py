"""Conversion of a call's arguments to double precision, and of its result back."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from .._validation import arrays
from .._validation.arrays import Argument
from .backend import contains_native_array, get_backend, is_sequence
from .rules import Rule, Tensor


def disable_torch_compile[**P, R](method: Callable[P, R]) -> Callable[P, R]:
    """Make ``torch.compile`` break its graph at ``method`` instead of tracing it."""

    @functools.wraps(method)
    def call_eagerly(*args: P.args, **kwargs: P.kwargs) -> R:
        # Dynamo also traces calls between the graphs of a compiled function, such as a
        # backward pass. So disable it whenever it is imported.
        if "torch._dynamo" in sys.modules:
            from .torch_compile import run_eagerly

            return run_eagerly(method, *args, **kwargs)
        return method(*args, **kwargs)

    # Dynamo limits recompilations per code object, so each wrapper needs its own.
    call_eagerly.__code__ = call_eagerly.__code__.replace()  # type: ignore[attr-defined]
    return call_eagerly


class CallContext:
    """The backend of one call, and the input arrays that set its result's dtype."""

    def __init__(self, *values: Any) -> None:
        self.backend = get_backend(*values)
        self.inputs: list[Tensor] = []

    def read_argument(
        self, name: str, value: Any, convert: Callable[[Argument], Tensor]
    ) -> Argument:
        """Convert ``value``, an array or a list of native arrays, to one ``Argument``.

        ``convert`` validates each array, and returns a native one in double precision.
        """
        backend = self.backend
        if is_sequence(value) and contains_native_array(backend, value):
            items = [
                self.read_argument(f"{name}[{i}]", X, convert) for i, X in enumerate(value)
            ]
            shapes = sorted({tuple(item.values.shape) for item in items})
            if len(shapes) > 1:
                raise ValueError(f"{name} is ragged: expected one shape, got {shapes}.")
            stack = backend.xp.stack([item.values for item in items])
            return Argument(name, stack, max(item.eps for item in items))
        if backend.is_native_array(value):
            argument = Argument(name, value, arrays.get_dtype_eps(value))
        else:
            argument = arrays.to_array_argument(name, value)
        self.inputs.append(argument.values)
        return argument.with_values(convert(argument))

    def to_real_array(self, argument: Argument) -> Tensor:
        """Convert ``argument`` to a native float64 array, or raise if it is complex."""
        if self.backend.is_complex(argument.values):
            raise ValueError(
                f"{argument.name} must be real, got dtype {argument.values.dtype}. "
                "Pass its real part."
            )
        return self.backend.to_double(argument.values, float)

    def apply(self, rule: Rule, *arguments: Tensor) -> Tensor:
        """Apply a ``rule`` that has one result, and drop its residuals."""
        return self.backend.apply(rule, *arguments)[0]

    def to_input_precision(self, result: Tensor) -> Tensor:
        """Convert ``result`` to the precision and device of the inputs."""
        return self.backend.to_input_precision(result, self.inputs)
