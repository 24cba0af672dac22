"""The backend for PyTorch."""

import sys
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from .backend import Backend
from .call_context import disable_torch_compile
from .rules import LinearRule, Rule, Tensor, Tensors
from .torch_linearize import record_call

_DOUBLE_DTYPES = {float: torch.float64, complex: torch.complex128}


def _evaluate_rule(rule: Rule, arguments: Tensors) -> list[Tensor]:
    results = rule.function(*(X.numpy(force=True) for X in arguments))
    return [torch.from_numpy(np.require(Y, requirements="W")) for Y in results]


def _is_recording_graph() -> bool:
    """Return whether ``make_fx`` is recording a graph, as in ``torch.func.linearize``."""
    module = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return module is not None and module.get_proxy_mode() is not None


def _count_constant_arguments(rule: Rule) -> int:
    """Return the number of leading arguments in which ``rule`` has no derivative."""
    if isinstance(rule, LinearRule) and rule.derivatives is None:
        return rule.fixed_count
    return 0


class _ApplyRule(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(rule: Rule, *arguments: Tensor) -> tuple[Tensor, ...]:
        if not _is_recording_graph():
            return tuple(_evaluate_rule(rule, arguments))
        return tuple(record_call(partial(_evaluate_rule, rule), arguments))

    @staticmethod
    def setup_context(context: Any, inputs: Any, results: Any) -> None:
        context.rule, *arguments = inputs
        residuals = results[context.rule.result_count :]
        context.mark_non_differentiable(*residuals)
        context.set_materialize_grads(False)
        context.save_for_backward(*arguments, *residuals)
        context.save_for_forward(*arguments, *residuals)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        rule = context.rule
        argnums = rule.drop_residuals([i for i, X in enumerate(tangents) if X is not None])
        by_argnum = {i: tangents[i] for i in argnums}
        results = rule.forward(BACKEND, context.saved_tensors, by_argnum)
        return *results, *[None] * (len(rule.outputs) - len(results))

    @staticmethod
    @disable_torch_compile
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor, ...]:
        rule = context.rule
        saved = context.saved_tensors
        needs_grad = context.needs_input_grad[1:]
        indices = range(_count_constant_arguments(rule), len(rule.inputs))
        argnums = rule.drop_residuals([i for i in indices if needs_grad[i]])
        cotangents = cotangents[: rule.result_count]
        by_argnum = {}
        if argnums and any(G is not None for G in cotangents):
            specs = rule.get_output_specs(saved[0].shape)
            materialized = [
                torch.zeros(shape, dtype=_DOUBLE_DTYPES[dtype]) if G is None else G
                for G, (shape, dtype, _) in zip(cotangents, specs, strict=False)
            ]
            gradients = rule.backward(BACKEND, saved, materialized, argnums)
            by_argnum = dict(zip(argnums, gradients, strict=True))
        return None, *(by_argnum.get(i) for i in range(len(rule.inputs)))

    @staticmethod
    def vmap(info: Any, axes: Any, rule: Rule, *arguments: Tensor) -> tuple[Any, Any]:
        stacks = [
            X.expand(info.batch_size, *X.shape) if axis is None else X.movedim(axis, 0)
            for X, axis in zip(arguments, axes[1:], strict=True)
        ]
        return _ApplyRule.apply(rule, *stacks), (0,) * len(rule.outputs)


class _DerivativeGuard(torch.autograd.Function):  # type: ignore[misc]
    """The identity on a fixed argument, which raises if it is differentiated.

    ``_ApplyRule`` cannot detect whether the current pass needs that derivative, but PyTorch
    runs this node only if it does.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(rule: LinearRule, X: Tensor) -> Tensor:
        return X.view_as(X)

    @staticmethod
    def setup_context(context: Any, inputs: Any, result: Any) -> None:
        context.rule = inputs[0]

    @staticmethod
    def backward(context: Any, *_: Any) -> None:
        raise context.rule.make_order_error()

    jvp = backward


# PyTorch runs Function.jvp with forward gradients disabled. An outer forward-mode transform
# traces only other Functions there, and treats built-in operations as constants.


class _Add(torch.autograd.Function):  # type: ignore[misc]
    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor, Y: Tensor) -> Tensor:
        return X + Y

    @staticmethod
    def setup_context(context: Any, inputs: Any, result: Any) -> None:
        pass

    @staticmethod
    def jvp(context: Any, dX: Tensor, dY: Tensor) -> Tensor:
        return _Add.apply(dX, dY)

    @staticmethod
    def backward(context: Any, G: Tensor) -> tuple[Tensor, Tensor]:
        return G, G


class _InnerProduct(torch.autograd.Function):  # type: ignore[misc]
    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor, Y: Tensor, ndim: int) -> Tensor:
        return Backend.inner(BACKEND, X, Y, ndim).clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, result: Any) -> None:
        X, Y, context.ndim = inputs
        context.save_for_backward(X, Y)
        context.save_for_forward(X, Y)

    @staticmethod
    def jvp(context: Any, dX: Tensor, dY: Tensor, _: None) -> Tensor:
        X, Y = context.saved_tensors
        ndim = context.ndim
        return BACKEND.add(BACKEND.inner(dX, Y, ndim), BACKEND.inner(X, dY, ndim))

    @staticmethod
    def backward(context: Any, G: Tensor) -> tuple[Tensor, Tensor, None]:
        X, Y = context.saved_tensors
        factor = G.reshape((*G.shape, *(1,) * context.ndim))
        return factor * Y, factor * X, None


class _TorchBackend(Backend):
    xp = torch

    def is_native_array(self, value: object) -> bool:
        return isinstance(value, torch.Tensor)

    def is_complex(self, X: Tensor) -> bool:
        return bool(X.is_complex() if self.is_native_array(X) else super().is_complex(X))

    def to_double(self, X: Tensor, dtype: type) -> Tensor:
        if not self.is_native_array(X):
            return torch.from_numpy(np.array(X, dtype))
        return X.to("cpu").to(_DOUBLE_DTYPES[dtype])

    def to_input_precision(self, X: Tensor, inputs: Tensors) -> Tensor:
        native = [Y for Y in inputs if self.is_native_array(Y)]
        inexact = [Y.dtype for Y in native if Y.is_floating_point() or Y.is_complex()]
        real_dtypes = [getattr(torch, torch.finfo(dtype).dtype) for dtype in inexact]
        dtype = reduce(torch.promote_types, real_dtypes or [torch.float64])
        if X.is_complex():
            dtype = torch.promote_types(dtype, torch.complex64)
        devices = [Y.device for Y in native if Y.device.type != "cpu"]
        return X.to(dtype).to(devices[0] if devices else "cpu")

    def add(self, X: Tensor, Y: Tensor) -> Tensor:
        return _Add.apply(X, Y)

    def inner(self, X: Tensor, Y: Tensor, ndim: int) -> Tensor:
        return _InnerProduct.apply(X, Y, ndim)

    def apply(self, rule: Rule, *arguments: Tensor) -> Tensors:
        count = _count_constant_arguments(rule)
        constants = [_DerivativeGuard.apply(rule, X) for X in arguments[:count]]
        return list(_ApplyRule.apply(rule, *constants, *arguments[count:]))


BACKEND = _TorchBackend()
