"""Arrays that lie on several devices."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

from twcm_jax._core import programs


def count_cores() -> int:
    """How many of the host's cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_spread(tree: Any) -> bool:
    """Whether any of these concrete arrays lies on more than one device."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(len(leaf.sharding.device_set) > 1 for leaf in leaves)


def is_traced(tree: Any) -> bool:
    """Whether work on these arrays is being traced. If so, even a new constant is a tracer."""
    return any(isinstance(a, jax.core.Tracer) for a in [*jax.tree.leaves(tree), jax.device_put(0)])


def tuned_jit(
    function: Callable[..., Any],
    static_argnums: Sequence[int],
    *,
    large: bool = False,
    kept: bool = False,
    brief: bool = False,
) -> Callable[..., Any]:
    """`jax.jit`, with options for a CPU's compiler. Only an outermost `jit` may have options, so a
    call inside a trace goes without them, and they never reach an export.

    Args:
        large: the program is as long as a fit, so the wait is mostly for its compilation.
        kept: it may be stored whole, as in `programs`. The static arguments must come first, and
            the others must be arrays.
        brief: it runs for only milliseconds, so it is not optimised. It then compiles in half the
            time, and runs several times slower.
    """
    plain, count = jax.jit(function, static_argnums=static_argnums), len(static_argnums)
    options = _cpu_options(large, brief)
    tuned = jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    def call(*args: Any) -> Any:
        if is_traced(args) or jax.default_backend() != "cpu":
            return plain(*args)
        program = programs.find(function, args[:count], args[count:], options) if kept else None
        return tuned(*args) if program is None else program(*args[count:])

    return call


def _cpu_options(large: bool, brief: bool) -> programs.Options:
    # XLA stops at 256-bit vectors unless told otherwise. A CPU without wider ones ignores this.
    options: programs.Options = {"xla_cpu_prefer_vector_width": 512}
    if large:
        # Cutting the code into more parts than there are cores only compiles more slowly.
        options["xla_cpu_parallel_codegen_split_count"] = min(32, count_cores())
    if brief:
        options["xla_backend_optimization_level"] = 0
    if large and jax.__version_info__ < (0, 11):
        # The older of JAX 0.10's two code generators compiles in half the time.
        options["xla_cpu_use_fusion_emitters"] = False
    # A user's own flags stand.
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}


def lanes(size: int, arrays: Any) -> int:
    """Into how many equal parts to cut an axis of `arrays`, so that none straddles two devices.

    A loop that takes a slice of every part keeps each device on its own shard. Even a traced array
    knows its mesh. Under `shard_map` it is one shard already, so manual axes do not count.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    counts = [math.prod(m.shape[axis] for axis in m.auto_axes + m.explicit_axes) for m in meshes]
    return math.gcd(size, max(counts, default=1))


def with_free_layout(
    function: Callable[..., Any], args: Sequence[Any], batch_ranks: Sequence[int], rank: int
) -> Any:
    """`function(*args)`, with the layout of its steps left to the compiler.

    On a mesh with explicit axes, JAX would otherwise want one stated for every reshape and loop.
    The first `rank` axes of each result are laid out like the batch axes of the arguments.
    """
    mesh, spec = None, [None] * rank
    for arg, batch_rank in zip(args, batch_ranks, strict=True):
        for leaf in jax.tree.leaves(arg):
            sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
            if sharding is None or not sharding.mesh.explicit_axes:
                continue
            mesh = sharding.mesh
            for place, axis in enumerate(sharding.spec[:batch_rank], rank - batch_rank):
                spec[place] = spec[place] or (None if axis in spec else axis)
    if mesh is None:
        return function(*args)
    layout = NamedSharding(mesh, PartitionSpec(*spec))
    return auto_axes(function, axes=mesh.explicit_axes, out_sharding=layout)(*args)
