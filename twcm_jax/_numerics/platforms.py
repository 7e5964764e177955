"""Elementwise operations with one formula for a CPU, and another for every other device."""

from collections.abc import Callable
from functools import partial
from inspect import signature

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def by_platform(
    name: str, *, cpu: Callable[..., Array], default: Callable[..., Array], identity: bool = False
) -> Callable[..., Array]:
    """A function of arrays of one shape and dtype, whose formula is chosen when it is lowered.

    `lax.platform_dependent` chooses at the same moment, but first traces and batches both formulas
    inside a conditional, which makes a first fit about a tenth slower. A primitive is one step
    until it is lowered.

    Args:
        identity: both formulas return their argument's value, so the operation is its own
            derivative and its own transpose. Any other needs a `custom_jvp` around it.
    """
    primitive = Primitive(f"twcm_{name}")
    compiled = jax.jit(primitive.bind)

    def eager(*args: Array) -> Array:
        with jax.disable_jit(False):
            return compiled(*args)

    def result_type(*types: ShapedArray) -> ShapedArray:
        # Several arguments may lie differently on a mesh, and JAX knows how those combine.
        return types[0] if len(types) == 1 else jax.make_jaxpr(default)(*types).out_avals[0]

    primitive.def_impl(default if identity else eager)
    primitive.def_abstract_eval(result_type)
    unary = len(signature(cpu).parameters) == 1
    (batching.defvectorized if unary else batching.defbroadcasting)(primitive)
    lower = partial(mlir.lower_fun, multiple_results=False)
    mlir.register_lowering(primitive, lower(default))
    mlir.register_lowering(primitive, lower(cpu), platform="cpu")
    if identity:
        ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    return primitive.bind
