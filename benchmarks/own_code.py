"""Our own elementary functions and optimiser, beside the library code that they replace."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.special import gammainc

import twcm_jax as tw
from benchmarks.timing import begin, protein, report, seconds
from twcm_jax._core.observations import Rows
from twcm_jax._numerics import circle, elementary, incomplete_gamma, threefry

UNIFORMS = threefry.uniform, jax.random.uniform


def compare(
    work: str, ours: Callable[..., Any], theirs: Callable[..., Any], peer: str, x: Array
) -> None:
    mine, other = (seconds(partial(jax.jit(function), x)) for function in (ours, theirs))
    report(work, mine, f"{other / mine:.1f}x faster than {peer}")


def newton(u: Array) -> Array:
    return tw.TWCC.from_phi([0, 0])._search(Rows(u.T, jnp.full(len(u), 1 / len(u))), ()).value


def lbfgs(u: Array) -> Array:
    """The same three searches from the same starts, to the same accuracy in the value."""

    def search(hub: Array) -> Array:
        def loss(z: Array) -> Array:
            return -tw.TWCC.from_unconstrained(z, hub).log_prob(u).mean() - 3 * circle.LOG_TAU

        def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            z, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(z, state=state)
            step, state = solver.update(grad, state, z, value=value, grad=grad, value_fn=loss)
            return z + step, state

        def busy(carry: tuple[Array, Any]) -> Array:
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((jnp.abs(grad).max() > 1e-6) & (count < 100))

        spokes = jnp.array([[1, 2], [0, 2], [0, 1]])[hub]
        start = jnp.arctanh(circle.unit(u[:, spokes] - u[:, hub, None]).x.mean(0))
        solver = optax.lbfgs()
        return -loss(lax.while_loop(busy, turn, (start, solver.init(start)))[0])

    return lax.map(search, jnp.arange(3))


if __name__ == "__main__":
    begin("Our own code beside library code")
    x = jax.random.uniform(jax.random.key(0), 10**6, minval=0.1, maxval=6)
    compare("sine and cosine, 1e6", circle.unit, lambda x: (jnp.cos(x), jnp.sin(x)), "jax.numpy", x)
    compare("log, 1e6", elementary.log, jnp.log, "jax.numpy", x)
    compare("sinh, 1e6", elementary.sinh, jnp.sinh, "jax.numpy", x)
    ours, theirs = (lambda x, f=f: f(x - 3, x) for f in (elementary.arctan2, jnp.arctan2))
    compare("arctan2, 1e6", ours, theirs, "jax.numpy", x)
    ours, theirs = (partial(f, jnp.asarray(3.0)) for f in (incomplete_gamma.lower_gamma, gammainc))
    compare("incomplete gamma function, 1e6", ours, theirs, "jax.scipy", x)
    ours, theirs = (partial(f, shape=x.shape, dtype=x.dtype) for f in UNIFORMS)
    compare("uniform draws, 1e6", ours, theirs, "jax.random", jax.random.key(0))
    u = protein().copula.sample(jax.random.key(0), (32, 2000))
    searches = jax.jit(jax.vmap(newton)), jax.jit(jax.vmap(lbfgs))
    assert jnp.allclose(searches[0](u), searches[1](u), atol=1e-10, rtol=0)
    compare("the copula's search, 32 data sets of 2,000", *searches, "optax.lbfgs", u)
