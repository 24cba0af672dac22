"""The backend for autograd, whose cotangents are the conjugates of gradients."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import builtins, extend
from autograd.tracer import getval

from .backend import Backend
from .rules import Argnums, Rule, Tensor, Tensors


def _evaluate_rule(*arguments: Tensor, rule: Rule) -> tuple[Tensor, ...]:
    return tuple(rule.function(*map(np.asarray, arguments)))


def _collect_saved(rule: Rule, arguments: Tensors, outputs: Any) -> list[Tensor]:
    """Return ``arguments``, followed by the residuals in ``outputs`` as constants."""
    return [*arguments, *getval(outputs)[rule.result_count :]]


def _jvp(argnums: Argnums, tangents: Tensors, outputs: Any, args: Any, kwargs: Any) -> Any:
    rule = kwargs["rule"]
    by_argnum = dict(zip(argnums, tangents, strict=True))
    saved = _collect_saved(rule, args, outputs)
    zeros = map(np.zeros_like, saved[len(args) :])
    return builtins.tuple([*rule.forward(BACKEND, saved, by_argnum), *zeros])


def _make_vjp(argnums: Argnums, outputs: Any, arguments: Any, kwargs: Any) -> Any:
    rule = kwargs["rule"]

    def vjp(cotangents: Tensors) -> list[Tensor]:
        gradients = [anp.conj(cotangents[i]) for i in range(rule.result_count)]
        saved = _collect_saved(rule, arguments, outputs)
        return [anp.conj(G) for G in rule.backward(BACKEND, saved, gradients, argnums)]

    return vjp


def _convert_dtype(X: Tensor, dtype: Any) -> Tensor:
    return np.asarray(X if np.dtype(dtype).kind == "c" else np.real(X), dtype)


_apply_rule = extend.primitive(_evaluate_rule)
_cast_array = extend.primitive(_convert_dtype)
extend.defjvp_argnums(_apply_rule, _jvp)
extend.defvjp_argnums(_apply_rule, _make_vjp)
extend.defjvp(_cast_array, "same")
extend.defvjp(_cast_array, lambda _, X, dtype: lambda G: _cast_array(G, anp.result_type(X)))


class _AutogradBackend(Backend):
    xp = anp

    def is_native_array(self, value: object) -> bool:
        return isinstance(value, extend.Box)

    def to_double(self, X: Tensor, dtype: type) -> Tensor:
        return _cast_array(X, dtype)

    def to_input_precision(self, X: Tensor, inputs: Tensors) -> Tensor:
        return _cast_array(X, self._get_result_dtype(X, inputs))

    def broadcast(self, X: Tensor, shape: tuple[int, ...]) -> Tensor:
        # autograd cannot differentiate a broadcast_to that adds axes.
        return X + np.zeros(shape) if self.is_native_array(X) else np.broadcast_to(X, shape)

    def apply(self, rule: Rule, *arguments: Tensor) -> Tensors:
        return list(_apply_rule(*arguments, rule=rule))


BACKEND = _AutogradBackend()
