"""The mirror image of a nearly uniform angle, and the coordinates in which chains reach it.

Where an angle's CDF starts at its location, moving that location by π turns its copula coordinate
by π, and a copula turned the same way undoes that. If the marginal is nearly uniform, the data then
barely tell the two laws apart. The posterior has two modes, which meet at a concentration of 0.

So each angle has a *flip*, which moves its location and turns the copula together. Either value of
a flip can express every law, so a flip changes the coordinates and leaves the posterior as it is.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from twcm_jax._core.observations import Rows
from twcm_jax._marginals.circular import resultant
from twcm_jax._numerics.circle import PI, Point, unit, wrap
from twcm_jax._numerics.precision import eps
from twcm_jax.numpyro._points import Tanh
from twcm_jax.numpyro._priors import AnglePrior, Mirror, Priors, Sites, constrain
from twcm_jax.numpyro._support import ends_of

# The spread of a normal window over the turns of a location, which makes its density proper. Its
# sum over the turns is constant to 1 part in 10⁵. A wider one would lengthen the trajectories.
_WINDOW = 5.0


class Reading(NamedTuple):
    values: Sites  # the marginals' parameters
    flips: Array  # for each variable
    log_prior: Array  # the density of the coordinates, up to a constant


def evidence(priors: Priors, rows: Rows) -> Array:
    """About how many nats each variable's mirror image lies below it: Rayleigh's statistic."""
    nats = jnp.full(len(rows.columns), jnp.inf)
    for i, *_ in priors.mirrors:
        weights = rows.weights_of(i)
        nats = nats.at[i].set(resultant(rows.columns[i], weights).norm2() / weights.sum())
    return nats


def read(priors: Priors, free: Mapping[str, Array], flips: Array, centres: Sites) -> Reading:
    """The parameters that a chain's coordinates stand for.

    A signed concentration is |tanh t| of its range, and flips its variable where t < 0. A chain
    then passes smoothly through 0, which on the logit scale lies infinitely far away.

    Args:
        centres: a rough value of each site.
    """
    signed = {m.concentration: m.column for m in priors.mirrors if m.signed}
    values, log_prior = {}, jnp.zeros(())
    for name, prior in priors.sites.items():
        t = free[name]
        if name in signed:
            values[name] = prior.high * (1 - 2 * eps(t)) * abs(jnp.tanh(t))
            log_prior -= 2 * jnp.logaddexp(t, -t)
            flips = flips.at[signed[name]].set(flips[signed[name]] ^ (t < 0))
        elif isinstance(prior, AnglePrior):
            values[name] = wrap(t)
            log_prior += prior.log_prob(t) - ((t - centres[name]) / _WINDOW) ** 2 / 2
        else:
            values[name], density = constrain(prior, t)
            log_prior += density
    values, change = flip(priors, priors.mirrors, values, flips)
    return Reading(values, flips, log_prior + change)


def flip(
    priors: Priors, mirrors: Sequence[Mirror], values: Mapping[str, Array], flips: Array
) -> tuple[Sites, Array]:
    """The marginals' parameters after these flips, and the change in their log prior."""
    values, change = dict(values), jnp.zeros(())
    for i, *_, negated in mirrors:
        prior, loc = priors.sites[f"loc_{i}"], values[f"loc_{i}"]
        opposite = _opposite(prior, loc)
        inside = prior.support(opposite)
        gain = prior.log_prob(jnp.where(inside, opposite, loc)) - prior.log_prob(loc)
        # A location whose opposite has no prior mass is reached by one flip alone, not by both.
        change += jnp.where(
            inside, jnp.where(flips[i], gain, 0), jnp.where(flips[i], -jnp.inf, jnp.log(2.0))
        )
        values[f"loc_{i}"] = jnp.where(flips[i], opposite, loc)
        for name in negated:
            values[name] = jnp.where(flips[i], -values[name], values[name])
    return values, change


def moves(priors: Priors, values: Mapping[str, Array], flips: Array, first: Sites) -> Array | None:
    """The move of each angle's location that the copula is to undo, or None if there is none.

    A copula with phases can follow a location all round the circle. Others can follow only flips.
    """
    if not priors.mirrors:
        return None
    angles = jnp.where(flips, PI, 0.0)
    if all(prior.event_shape[-1:] == (2,) for prior in priors.factors.values()):
        for i, *_ in priors.mirrors:
            start = biject_to(priors.sites[f"loc_{i}"].support)(first[f"loc_{i}"])
            angles = angles.at[i].set(values[f"loc_{i}"] - start)
    return angles


def turned(prior: Tanh, y: Array, angles: Array) -> Array:
    """The coordinates of points, each turned by its angle. A real one turns by 0 or π alone."""
    turn = unit(angles)
    if y.shape[-1] == 2:
        return jnp.stack(Point(*y.T).times(turn), -1)
    return jnp.where(turn.x[:, None] < 0, 2 * prior.coordinates(jnp.zeros_like(y), 0.95) - y, y)


def _opposite(prior: dist.Distribution, loc: Array) -> Array:
    """loc ± π. On the line, half-turns are paired off, so that doing it twice changes nothing."""
    if isinstance(prior, AnglePrior):
        return wrap(loc + PI)
    ends = [end for end in ends_of(prior.support) if end is not None]
    first = ends[0] if ends else getattr(prior, "loc", 0) - PI
    return loc + jnp.where(jnp.floor((loc - first) / PI) % 2 == 0, PI, -PI)
