"""A custom operator that lets ``torch.func.linearize`` record our NumPy code.

Without it, the graph would store the result of that code as a constant.
"""

from collections.abc import Callable

import numpy as np
import torch

from .rules import Tensor, Tensors

type _Function = Callable[[Tensors], list[Tensor]]

#: Graphs refer to these by index and may be copied, so entries are never removed.
_RECORDED_FUNCTIONS: list[_Function] = []


@torch.library.custom_op("stiefel_canonical::rule", mutates_args=())  # type: ignore[untyped-decorator]
def _call_by_index(index: int, arguments: list[torch.Tensor]) -> list[torch.Tensor]:
    # While recording, linearize passes uninitialized tangents.
    with np.errstate(all="ignore"):
        return [Y.clone() for Y in _RECORDED_FUNCTIONS[index](arguments)]


def record_call(function: _Function, arguments: Tensors) -> list[Tensor]:
    """Call ``function`` on ``arguments`` as one node of the graph."""
    _RECORDED_FUNCTIONS.append(function)
    return _call_by_index(len(_RECORDED_FUNCTIONS) - 1, list(arguments))
