"""The chain of angles whose next value follows a TWCC's law of u₁ given (u₂, u₃), its two lags.

Write Zₜ = e^{iuₜ}, and (a, b) for the spokes' ξ over the sum of their heights, so |a| + |b| < 1.
Given p = Zₜ₋₁ and q = Zₜ₋₂, Zₜ is wrapped Cauchy with the mean

    a p + b q               if the hub is the present,
    a p / (1 - b p q̄)       if it is the first lag,
    a q / (1 - b p̄ q)       if it is the second.

The mean of a harmonic function under a wrapped Cauchy law is its value at that law's mean, and
these maps compose to harmonic ones. So the law at any horizon is exactly wrapped Cauchy, and its
mean comes from the same recursion, run on points inside the disk. The increments uₜ - uₜ₋₁ are a
chain of their own, whose stationary law is wrapped Cauchy, at the recursion's fixed point.

Laws are returned as their ξ, for the offset from the last known angle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.module import select
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import Point, unit

_BLOCK = 128


class _Mean(NamedTuple):
    """A point of the disk. Its depth 1 - |w|² is carried along, since it would cancel."""

    w: Point
    depth: Array

    def times(self, other: "_Mean") -> "_Mean":
        return _Mean(self.w.times(other.w), self.depth + other.depth * (1 - self.depth))

    def conj(self) -> "_Mean":
        return _Mean(self.w.conj(), self.depth)


class _Weights(NamedTuple):
    a: Array
    b: Array
    sign_a: Array
    sign_b: Array
    slack: Array  # 1 - |a| - |b|


def _weights(j: Array, k: Array) -> _Weights:
    # Every formula here holds for either sign, so a fixed one keeps derivatives right at 0.
    signs = [jnp.where(xi < 0, -1, 1).astype(xi.dtype) for xi in (j, k)]
    cj, ck = (poisson.height(Point(xi, 0)) for xi in (j, k))
    slack = 1 / (cj + signs[0] * j) + 1 / (ck + signs[1] * k)
    return _Weights(j / (cj + ck), k / (cj + ck), signs[0], signs[1], slack / (cj + ck))


def _stationary(hub: Array, weights: _Weights) -> _Mean:
    """The fixed point m = a + bm, m = a / (1 - bm) or m = 0, according to the hub."""
    a, b, sign_a, sign_b, slack = weights
    size = sign_a * a
    # Turning every other angle by π makes a positive, and takes b with it if the hub is between.
    against = (sign_b - jnp.where(hub == 1, sign_a, 1)) * b
    rest = slack + against  # 1 - a - b
    root = jnp.sqrt(slack * (2 - slack) + (size - sign_b * b) ** 2 + 4 * size * against)
    # |m| = top / (top + below) in both of the first two cases.
    top = jnp.where(hub == 0, size, jnp.where(hub == 1, 2 * size, 0))
    below = jnp.where(hub == 1, poisson.difference(root, 2 * size - 1, 4 * size * rest), rest)
    total = top + below
    mean = sign_a * top / total
    return _Mean(Point(mean, jnp.zeros_like(mean)), below * (total + top) / total**2)


def _advance(hub: Array, weights: _Weights, p: _Mean, q: _Mean, r: _Mean) -> tuple[_Mean, ...]:
    """One step of the recursion. `r` stands for p q̄ or p̄ q, whichever this hub divides by."""
    a, b, sign_a, sign_b, slack = weights
    size_a, size_b = sign_a * a, sign_b * b

    apart = p.w.scaled(sign_a).plus(q.w.scaled(-sign_b)).norm2()
    depth = slack * (2 - slack) + (1 - slack) * (size_a * p.depth + size_b * q.depth)
    linear = _Mean(p.w.scaled(a).plus(q.w.scaled(b)), depth + size_a * size_b * apart)

    apart = Point(1 - sign_b * r.w.x, r.w.y).norm2()
    excess = slack * (slack + 2 * size_a) + size_b * (apart + (slack + size_a) * r.depth)
    turned = Point(slack + size_a + size_b * (apart + r.depth) / 2, b * r.w.y)
    ratio = _Mean(turned.scaled(a / (excess + a * a)), excess / (excess + a * a))

    mean = select(hub == 0, linear, select(hub == 1, p, q).times(ratio))
    return mean, p, select(hub == 1, ratio, ratio.times(r).conj())


def stationary_increment(hub: Array, xi: Array) -> Point:
    """The law of uₜ - uₜ₋₁ that the chain keeps."""
    mean = _stationary(hub, _weights(*xi))
    return mean.w.scaled(2 / mean.depth)


def ahead(hub: Array, xi: Array, steps: Array, lag: Array, known: Array) -> Point:
    """The law of uₜ₊ₕ - uₜ, for one copula and a vector of horizons h = `steps`.

    Where `known`, it is given uₜ₋₁ - uₜ = `lag`; elsewhere it is given uₜ alone. A horizon of 0
    costs nothing and gives the uniform law.
    """
    zero = jnp.zeros_like(lag)
    fixed = lax.stop_gradient((zero[0] + hub, zero + steps, zero + known))
    return Point(*_forward_only(_in_blocks)(fixed, (xi[0], xi[1], lag)))


def _in_blocks(fixed: Any, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
    """Each block runs only to its own longest horizon, so a long gap does not slow the rest."""
    (hub, steps, known), (j, k, lag) = fixed, inputs
    weights, size, width = _weights(j, k), len(lag), min(len(lag), _BLOCK)
    settled = _stationary(hub, weights)

    def block(rows: tuple[Array, ...]) -> Point:
        steps, known, lag = rows
        zero = jnp.zeros_like(lag)
        q = select(known > 0, _Mean(unit(lag), zero), settled)
        first = _Mean(Point(zero + 1, zero), zero), q, select(hub == 1, q.conj(), q)

        def turn(done: Array, state: Any) -> Any:
            return select(done < steps, _advance(hub, weights, *state), state)

        mean = lax.fori_loop(jnp.int32(0), steps.max(), turn, first)[0]
        return mean.w.scaled(jnp.where(steps > 0, 2 / jnp.where(steps > 0, mean.depth, 1), 0))

    rows = (steps.astype(jnp.int32), known, lag)
    laws = lax.map(block, tuple(jnp.pad(a, (0, -size % width)).reshape(-1, width) for a in rows))
    return laws.x.ravel()[:size], laws.y.ravel()[:size]


def _forward_only(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Give derivatives of every order to an elementwise `function(fixed, inputs)` with a loop of
    unknown length, which reverse mode cannot enter. Each input takes one forward pass.
    """

    def with_slopes(fixed: Any, inputs: tuple[Array, ...]) -> Any:
        def along(chosen: Array) -> Any:
            tangents = tuple(jnp.zeros_like(a) + chosen[i] for i, a in enumerate(inputs))
            return jax.jvp(lambda inputs: function(fixed, inputs), (inputs,), (tangents,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(inputs), dtype=inputs[0].dtype))

    def rule(primals: Any, tangents: Any) -> Any:
        value, slopes = _forward_only(with_slopes)(*primals)

        def change(slope: Array) -> Array:
            terms = (
                s * jnp.broadcast_to(t, s.shape) for s, t in zip(slope, tangents[1], strict=True)
            )
            return sum(terms, jnp.zeros_like(slope[0]))

        return value, jax.tree.map(change, slopes)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule)
    return wrapped
