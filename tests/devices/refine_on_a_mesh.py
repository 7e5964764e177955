"""Run as a script, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

from jax.sharding import AxisType, NamedSharding, PartitionSpec  # noqa: E402

import twcm_jax as tw  # noqa: E402

key, rows = jax.random.key(0), np.random.default_rng(0).vonmises([1, -2], 5, (1000, 2))
start = tw.Mixture([0.5, 0.5], tw.StereographicT([[0.0, 0.0], [1.0, -1.0]], np.eye(2) / 2, 5.0))
single = tw.refine(key, start, rows, batch_size=62, max_steps=100)
assert single.num_steps > 0
for kind in (AxisType.Auto, AxisType.Explicit):
    layout = NamedSharding(jax.make_mesh((4,), ("d",), (kind,)), PartitionSpec("d"))
    spread = tw.refine(key, start, jax.device_put(rows, layout), batch_size=62, max_steps=100)
    assert len(spread.model.log_weights.sharding.device_set) == 4
    np.testing.assert_allclose(spread.history, single.history, atol=1e-8)
    batch = jax.device_put(tw.Normal(np.arange(8.0), 2.0), layout)
    np.testing.assert_allclose(batch.mode(), np.arange(8), atol=1e-9)
    print("same")
