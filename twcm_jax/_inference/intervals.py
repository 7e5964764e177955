"""Intervals, with corrections for the places where a normal law or a bootstrap fails."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from twcm_jax._copulas.copula import PairTerms
from twcm_jax._core.parameters import ANGLES, Parameters, column_names
from twcm_jax._inference.fitted import Fitted
from twcm_jax._inference.resampling import variance_of_mean
from twcm_jax._inference.uncertainty import Note, Uncertainty
from twcm_jax._numerics.circle import PI, wrap

# The range of each kind of parameter that has two finite ends.
_BOUNDS = {
    "unit": (0, 1),
    "half": (0, 0.5),
    "weight": (0, 1),
    "modulus": (0, 1),
    "phi": (-1, 1),
    "signed_unit": (-1, 1),
    "skewness": (-1, 1),
    "hidden_skewness": (-1, 1),
}
# Kinds that are the length of a plane vector whose direction is another parameter, as a
# concentration is with its `loc`. Their estimates are never exactly 0, even where the truth is.
_LENGTHS = ("non_negative", "unit", "half", "modulus")
# An estimate counts as distinct from 0 if it is this many standard errors away.
_CLEAR = 5


class Spread(NamedTuple):
    error: Array
    lower: Array
    upper: Array


def _on_line(level: Array) -> Array:
    """The radius that holds this share of a standard normal."""
    return -ndtri((1 - level) / 2)


def _in_plane(level: Array) -> Array:
    """The radius that holds this share of a standard normal in two dimensions."""
    return jnp.sqrt(-2 * jnp.log1p(-level))


def _cone(sine: Array) -> Array:
    """Half the range of directions to a disk, given its radius over its distance from the origin.

    This turns the error of a plane vector into an interval for its angle. A disk that covers the
    origin allows any angle.
    """
    return jnp.where(sine >= 1, PI, jnp.arcsin(jnp.minimum(sine, 1)))


def normal_intervals(named: Parameters, error: Array, level: Array) -> Spread:
    """Intervals that are symmetric on a scale, log or logit, that keeps each parameter in range."""
    x, half = named.values, _on_line(level) * error
    low, high = np.array([_BOUNDS.get(kind, (0, np.inf)) for kind in named.kinds], x.dtype).T
    # Near 0 the log of a length is far from normal.
    short = named.of_kind(*_LENGTHS) & (x < jnp.minimum(_CLEAR * error, 1))

    def end(sign: int) -> Array:
        odds = jnp.log((x - low) / (high - x)) + sign * half * (1 / (x - low) + 1 / (high - x))
        choices = [
            (named.of_kind(*ANGLES), x + sign * _cone(half)),
            (named.of_kind("real"), x + sign * half),
            (short, jnp.clip(x + sign * half, low, high)),
            (named.of_kind(*_BOUNDS), low + (high - low) * jax.nn.sigmoid(odds)),
        ]
        cases, ends = map(list, zip(*choices, strict=True))
        return jnp.select(cases, ends, x * jnp.exp(sign * half / x))

    return Spread(error, jnp.minimum(end(-1), end(1)), jnp.maximum(end(-1), end(1)))


def finish(
    fit: Fitted,
    named: Parameters,
    spread: Spread,
    notes: Array,
    level: Array,
    method: str,
    block_length: int | None = None,
) -> Uncertainty:
    """Build the `Uncertainty`: widen intervals known to be too short, and blank invalid ones."""
    x, is_angle = named.values, named.of_kind(*ANGLES)
    # A length that noise alone could explain gets an interval that reaches down to 0.
    null = named.of_kind(*_LENGTHS) & (x < jnp.minimum(_in_plane(level) * spread.error, 1))
    spread = spread._replace(lower=jnp.where(null, 0, spread.lower))
    own = jnp.zeros_like(x, jnp.int32)
    if fit.pairs is not None:
        spread, own = _allow_any_hub(fit, fit.pairs, named, spread, level, method, block_length)
    error, lower, upper = spread
    lost = is_angle & ((_on_line(level) * error >= 1) | (upper - lower > 1.99 * PI))
    lower, upper = jnp.where(lost, x - PI, lower), jnp.where(lost, x + PI, upper)
    own = jnp.where(lost, int(Note.WHOLE_CIRCLE), own)
    own = jnp.where((own <= Note.WIDENED) & ~jnp.isfinite(error), int(Note.SINGULAR), own)
    # A phase between two folded variables has no sign, so 0 and π are edges of its range.
    own = jnp.where(named.of_kind("folded_phase") & (abs(jnp.sin(x)) < 1e-3), int(Note.EDGE), own)
    notes = jnp.maximum(jnp.maximum(notes, own), fit.note).astype(jnp.int32)
    # The paper reports the bootstrap spread of an unstable ρ, so that is kept, with a warning.
    void = (notes >= Note.EDGE) | ((notes == Note.UNSTABLE) & (method != "bootstrap"))
    columns = column_names(fit.names, len(fit.rows.columns))
    return Uncertainty._new(
        estimate=x,
        standard_error=jnp.where(void | lost, jnp.nan, error),
        lower=jnp.where(void, jnp.nan, lower),
        upper=jnp.where(void, jnp.nan, upper),
        _notes=notes,
        _status=fit.status,
        _labels=named.labels,
        names=tuple(label.spelled(columns) for label in named.labels),
        is_angle=tuple(is_angle.tolist()),
        method=method,
        block_length=block_length,
        **dict.fromkeys(
            ("level", "hub_shares", "sign_shares", "num_failed", "models", "num_resamples")
        ),
    )


def _allow_any_hub(
    fit: Fitted,
    pairs: PairTerms,
    named: Parameters,
    spread: Spread,
    level: Array,
    method: str,
    block_length: int | None,
) -> tuple[Spread, Array]:
    """Widen the intervals of weak pairs, if there are two or more.

    Where two φ are 0, more than one choice of hub gives the same copula. Near there the fit may
    take the wrong hub. The pair without that hub then has the product of two small φ, with a
    misleadingly tiny error. The mean of e^{i(vⱼ - vᵢ)} estimates φ under any hub, so its interval
    is joined to the model's. Fitting the marginals adds no noise to that mean near φ = 0.
    """
    rotated, signed = named.of_kind("modulus").any(), fit.model._copula()._choices().signed
    means, noise = _pair_means(fit, pairs, block_length)
    noise = noise.max(-1) if rotated else noise[..., 0]

    def places(*kinds: str) -> np.ndarray:
        return np.flatnonzero(named.of_kind(*kinds)).reshape(len(means), -1)

    x, (error, lower, upper), phi = named.values, spread, places("phi", "modulus")
    noise = jnp.fmax(noise, error[phi])
    weak = abs(x[phi]) < _CLEAR * noise
    weak &= weak.sum(1, keepdims=True) > 1
    # A fitted sign is the better of two tries, so each try needs the level √level. A rotated φ is
    # complex, so its error needs a radius in the plane.
    each = jnp.sqrt(level) if signed else level
    radius = noise * (_in_plane(each) if rotated else _on_line(each))
    notes = jnp.zeros_like(x, jnp.int32)

    def join(at: np.ndarray, centre: Array, half: Array, least: Any, most: Any) -> None:
        nonlocal lower, upper, notes
        lower = lower.at[at].min(jnp.where(weak, jnp.maximum(centre - half, least), jnp.inf))
        upper = upper.at[at].max(jnp.where(weak, jnp.minimum(centre + half, most), -jnp.inf))
        notes = notes.at[at].set(weak.astype(jnp.int32) * int(Note.WIDENED))

    if rotated:
        size, at = jnp.hypot(means[..., 0], means[..., 1]), places("phase", "folded_phase")
        turn = wrap(jnp.arctan2(means[..., 1], means[..., 0]) - x[at])
        join(phi, size, radius, 0, 1)
        join(at, x[at] + jnp.where(radius < size, turn, 0), _cone(radius / size), -jnp.inf, jnp.inf)
        if method != "bootstrap":
            error = error.at[at].max(jnp.where(weak, noise / size, 0))
    else:
        join(phi, means[..., 0], radius, -1, 1)
    if method != "bootstrap":
        error = error.at[phi].max(jnp.where(weak, noise, 0))
    unstable = weak.any(1, keepdims=True).astype(jnp.int32) * int(Note.UNSTABLE)
    return Spread(error, lower, upper), notes.at[places("rho", "hidden_skewness")].set(unstable)


def _pair_means(fit: Fitted, pairs: PairTerms, block_length: int | None) -> tuple[Array, Array]:
    """The mean cosine and sine of each pair's difference, and their standard errors. Both have
    shape (components, pairs, 2).
    """
    points, weights = jnp.stack(pairs.points, 2), fit.rows.weights[None, None, None]
    shares = fit.shares[:, None, None]
    shares = shares if pairs.counted is None else shares * pairs.counted[:, :, None]
    shares = shares / (shares * weights).sum(-1, keepdims=True)
    means = (shares * weights * points).sum(-1)
    pulls = shares * (points - means[..., None])
    return means, jnp.sqrt(variance_of_mean(pulls, fit.rows.weights, fit.total, block_length))
