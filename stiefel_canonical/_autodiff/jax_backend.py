"""The backend for JAX, whose cotangents are the conjugates of gradients.

It defines a primitive, since only a primitive can have transpose and batching rules.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from .backend import Backend
from .rules import Rule, Tensor, Tensors


def _infer_output_types(first: Any, *_: Any, rule: Rule) -> list[Any]:
    """Return the abstract outputs. They vary over the same mesh axes as ``first``."""
    return [
        first.update(
            shape=spec.shape,
            dtype=jax.dtypes.canonicalize_dtype(spec.dtype),
            weak_type=False,
            sharding=NamedSharding(first.sharding.mesh, PartitionSpec()),
        )
        for spec in rule.get_output_specs(first.shape)
    ]


def _evaluate_on_host(rule: Rule, types: list[Any], *arguments: Tensor) -> list[Any]:
    pairs = zip(arguments, rule.inputs, strict=True)
    values = rule.function(*(np.asarray(X, spec.dtype) for X, spec in pairs))
    return [np.asarray(X, aval.dtype) for X, aval in zip(values, types, strict=True)]


def _evaluate_eagerly(*arguments: Tensor, rule: Rule) -> list[Tensor]:
    """Evaluate ``rule``, and put its outputs on the devices of ``arguments``."""
    shardings = [X.sharding for X in arguments if getattr(X, "committed", False)]
    sharding = max(
        shardings, key=lambda s: (s.num_devices, not s.is_fully_replicated), default=None
    )
    if isinstance(sharding, NamedSharding):  # Only batch axes are shared.
        batch_ndim = arguments[0].ndim - len(rule.inputs[0].shape)
        sharding = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:batch_ndim]))
    types = _infer_output_types(jax.typeof(arguments[0]), rule=rule)
    return [jax.device_put(Y, sharding) for Y in _evaluate_on_host(rule, types, *arguments)]


def _evaluate_by_callback(*arguments: Tensor, rule: Rule) -> Any:
    types = _infer_output_types(jax.typeof(arguments[0]), rule=rule)
    shapes = [jax.ShapeDtypeStruct(Y.shape, Y.dtype) for Y in types]
    return jax.pure_callback(partial(_evaluate_on_host, rule, shapes), shapes, *arguments)


def _jvp(arguments: Any, tangents: Any, *, rule: Rule) -> tuple[Any, Any]:
    outputs = BACKEND.apply(rule, *arguments)
    nonzero = [i for i, X in enumerate(tangents) if not isinstance(X, ad.Zero)]
    tangent_argnums = rule.drop_residuals(nonzero)
    results: Tensors = []
    if tangent_argnums:
        saved = [*arguments, *outputs[rule.result_count :]]
        results = rule.forward(BACKEND, saved, {i: tangents[i] for i in tangent_argnums})
    zeros = [ad.Zero(jax.typeof(Y).to_tangent_aval()) for Y in outputs[len(results) :]]
    return outputs, [*results, *zeros]


def _transpose_rule(cotangents: Any, *arguments: Any, rule: Rule) -> list[Tensor]:
    argnums = [i for i, X in enumerate(arguments) if ad.is_undefined_primal(X)]
    gradients = [jnp.conj(ad.instantiate_zeros(G)) for G in cotangents]
    results = rule.backward(BACKEND, arguments, gradients, argnums)
    by_argnum = dict(zip(argnums, map(jnp.conj, results), strict=True))
    return [by_argnum.get(i) for i in range(len(arguments))]


def _batch_rule(axis_data: Any, arguments: Any, axes: Any, *, rule: Rule) -> Any:
    """Apply ``rule`` with the mapped axis as a new leading batch axis."""
    if all(axis is None for axis in axes):
        return BACKEND.apply(rule, *arguments), [None] * len(rule.outputs)
    stacks = [
        _replicate_array(batching.bdim_at_front(X, axis, axis_data.size))
        for X, axis in zip(arguments, axes, strict=True)
    ]
    outputs = BACKEND.apply(rule, *stacks)
    if axis_data.explicit_mesh_axis is not None:
        # The primitive's outputs are replicated, but vmap expects its axis to stay sharded.
        meshes = (jax.typeof(X).sharding.mesh for X in stacks)
        mesh = next(mesh for mesh in meshes if not mesh.empty)
        sharding = NamedSharding(mesh, PartitionSpec(axis_data.explicit_mesh_axis))
        outputs = jax.reshard(outputs, sharding)
    return outputs, [0] * len(outputs)


_primitive = Primitive("stiefel_canonical")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_infer_output_types)
_primitive.def_impl(_evaluate_eagerly)
_lowering = mlir.lower_fun(_evaluate_by_callback, multiple_results=True)
mlir.register_lowering(_primitive, _lowering)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose_rule
batching.fancy_primitive_batchers[_primitive] = _batch_rule


def _replicate_array(X: Tensor) -> Tensor:
    sharding = jax.typeof(X).sharding
    if not any(sharding.spec):
        return X
    return jax.reshard(X, NamedSharding(sharding.mesh, PartitionSpec()))


class _JaxBackend(Backend):
    xp = jnp

    def is_native_array(self, value: object) -> bool:
        return isinstance(value, jax.Array)

    def to_double(self, X: Tensor, dtype: type) -> Tensor:
        # Unless jax_enable_x64 is set, arrays between rules have single precision.
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        if self.is_native_array(X):
            return X.astype(dtype)
        return jnp.asarray(np.asarray(X, dtype))

    def to_input_precision(self, X: Tensor, inputs: Tensors) -> Tensor:
        native = [Y for Y in inputs if self.is_native_array(Y)]
        inexact = [Y for Y in native if jnp.issubdtype(Y.dtype, jnp.inexact)]
        dtype = jnp.finfo(jnp.result_type(*inexact or [X])).dtype
        if self.is_complex(X):
            dtype = jnp.promote_types(dtype, "complex64")
        return X.astype(dtype)

    def colocate(self, arrays: list[Tensor]) -> list[Tensor]:
        # The host gathers whole arrays, so the output types must not be sharded.
        arrays = list(map(_replicate_array, arrays))
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return arrays
        # Inside shard_map, JAX sums the gradients of a replicated argument only if it is
        # marked as varying over the shards. Selecting by a condition that depends on all
        # arguments marks it, and changes no value.
        condition = reduce(jnp.logical_or, (jnp.isnan(X).any() for X in arrays))
        return [jnp.where(condition, X, X) for X in arrays]

    def apply(self, rule: Rule, *arguments: Tensor) -> Tensors:
        return list(_primitive.bind(*arguments, rule=rule))


BACKEND = _JaxBackend()
