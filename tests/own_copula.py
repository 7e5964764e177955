"""A copula as a user would write it."""

from typing import ClassVar

import jax
import jax.numpy as jnp

import twcm_jax as tw


class Clayton(tw.Copula, name="clayton"):
    parameters: ClassVar = {"theta": "positive"}
    sizes = range(2, 13)

    def _log_margin(self, u, seen):
        t = self.theta
        logs = [jnp.where(flag, jnp.log(v + 1e-30), 0) for v, flag in zip(u, seen, strict=True)]
        count = sum(jnp.where(flag, 1.0, 0.0) for flag in seen).astype(t.dtype)
        rising = sum(jnp.where(count > k, jnp.log1p(k * t), 0) for k in range(len(u)))
        total = jnp.log1p(sum(jnp.expm1(-t * log) for log in logs))
        return rising - (1 + t) * sum(logs) - (count + 1 / t) * total

    def _log_ratio(self, u):
        return self._log_margin(u, [True] * len(u))

    def _draw(self, key, shape):
        first, *keys = jax.random.split(key, 1 + self.event_shape[0])
        frailty = jax.random.gamma(first, 1 / self.theta, shape, self.dtype)
        waits = (jax.random.exponential(k, shape, self.dtype) for k in keys)
        return [(1 + wait / frailty) ** (-1 / self.theta) for wait in waits]
