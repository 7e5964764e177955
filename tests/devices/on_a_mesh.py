"""Run as a script, since the number of devices is fixed when JAX starts. Prints what it checked.

With a port and a process number, it is one of two processes that share the mesh.
"""

import re
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
distributed = len(sys.argv) > 1
jax.config.update("jax_num_cpu_devices", 2 if distributed else 4)
if distributed:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

from jax.sharding import AxisType, NamedSharding, PartitionSpec  # noqa: E402

import twcm_jax as tw  # noqa: E402
from twcm_jax._core import devices, rows  # noqa: E402
from twcm_jax._fitting.engine import batch  # noqa: E402

# Small blocks, so that small data go through the same loops as large.
rows.working_set = batch.working_set = lambda: 256


def place(array, mesh, *spec):
    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def check(name, spread, single, shard_shape=None):
    for found, expected in zip(jax.tree.leaves(spread), jax.tree.leaves(single), strict=True):
        assert len(found.sharding.device_set) == 4, name
        for shard in found.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], atol=1e-9)
            # An array that is the same for the whole batch, such as the row count, may be whole.
            if shard_shape and np.ptp(np.asarray(expected)) > 0:
                assert shard.data.shape[: len(shard_shape)] == shard_shape, name
    print(name)


def fit(data):
    return tw.fit(data, "von_mises")


def largest_transfer(data):
    """The most numbers that one step of a fit moves between devices."""
    program = jax.jit(fit).lower(data).compile().as_text()
    steps = re.findall(r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)\(", program)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(steps))
    return max((np.prod(list(map(int, shape.split(",")))) for shape in shapes), default=0)


key = jax.random.key(0)
rng = np.random.default_rng(0)
many = rng.vonmises(rng.uniform(-1, 1, (20, 100, 1)), 4, (20, 100, 3))
one = rng.vonmises(rng.uniform(-1, 1, (2800, 1)), 4, (2800, 3))
many_fits, one_fit = fit(many), fit(one)
assert many_fits.converged.all() and one_fit.converged

for kind in [AxisType.Auto] if distributed else [AxisType.Auto, AxisType.Explicit]:
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    fits = fit(place(many, mesh, "d"))
    check("batch fit", fits, many_fits, (5,))
    check("batch sample", fits.model.sample(key, 7), many_fits.model.sample(key, 7), (7, 5))
    by_rows = fit(place(one, mesh, "d"))
    check("row fit", by_rows, one_fit)
    if not distributed:
        scores = by_rows.model.log_prob(place(one, mesh, "d"))
        check("row density", scores, one_fit.model.log_prob(one), (700,))

mesh = jax.make_mesh((4,), ("d",), (AxisType.Auto,))
model = jax.device_get(one_fit.model)
draw = jax.jit(
    lambda: model.sample(key, 2800), out_shardings=NamedSharding(mesh, PartitionSpec("d"))
)
check("row sample", draw(), model.sample(key, 2800), (700,))
if not distributed:
    assert largest_transfer(place(many, mesh, "d")) < 100
    assert 0 < largest_transfer(place(one, mesh, "d")) < 100
    print("no data are gathered")
    assert devices.lanes(2800, place(one, mesh, "d")) == 4
    # Data on one device are cut as they would be on a machine that has no other.
    for data in (many, one):
        assert not re.search(r"\[(4,700|4,5,100)[],]", str(jax.make_jaxpr(fit)(data)))
        assert re.search(r"\[(4,700|4,5,100)[],]", str(jax.make_jaxpr(fit)(place(data, mesh, "d"))))
    spec = PartitionSpec("d")
    mapped = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=spec, out_specs=spec))
    check("shard_map", mapped(place(many, mesh, "d")), many_fits, (5,))
