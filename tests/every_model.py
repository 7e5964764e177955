"""One small model of every kind, for the tests that each must pass."""

from functools import cache

import jax
import numpy as np
from own_copula import Clayton

import twcm_jax as tw
from twcm_jax._marginals.nonparametric import CircularNonparametric, LinearNonparametric


def twcc(hub=2):
    return tw.TWCC.from_phi([0.3, -0.4], hub, signs=(1, -1, 1))


def pair(copula=None, loc=0.5, **options):
    marginals = [tw.VonMises(loc, 2.0), tw.WrappedCauchy(-2.0, 0.3)]
    return tw.TWCM(copula or tw.MWCC([-0.4, 1.0], signs=(1, -1)), marginals, **options)


def student(loc=1.0):
    return tw.StereographicT([loc, 3.0], [[0.5, 0], [-0.2, 0.4]], 5.0)


def _smooth(family, **pilot):
    masses = 1 + 0.5 * np.sin(np.arange(8.0))
    return jax.tree.map(jax.numpy.asarray, family._new(loc=0.3, _masses=masses, **pilot))


KINDS = {
    "uniform": lambda: tw.TWCM(tw.MWCC([1, 0.3]), [tw.Uniform(), tw.Cardioid(1.0, 0.3)]),
    "kato_jones": lambda: tw.KatoJones(1.0, 0.5, 0.6, 0.4),
    "weibull": lambda: tw.Weibull(1.5, 2.5),
    "gamma": lambda: tw.Gamma(3.0, 2.0),
    "normal": lambda: tw.Normal(1.0, 2.0),
    "log_normal": lambda: tw.LogNormal(0.1, 0.5),
    "circular_nonparametric": lambda: _smooth(CircularNonparametric, _scale=0.7),
    "linear_nonparametric": lambda: _smooth(
        LinearNonparametric, _scale=1.0, _middle=0.0, _spread=0.08
    ),
    "twcc": twcc,
    "skewed": lambda: tw.SineSkewed(twcc(1), [0.2, -0.3, 0.1]),
    "mwcc": pair,
    "gaussian": lambda: tw.TWCM(tw.GaussianCopula([[1, 0.5], [0.5, 1]]), tw.Normal(1.0, 2.0)),
    "own_copula": lambda: Clayton(0.5),
    "student": student,
    "mnnts": lambda: tw.MNNTS([[1, 0.5j], [0.3, -0.2]], num_angles=2),
    "mixture": lambda: tw.Mixture([0.3, 0.7], [student(), student(-1.0)]),
    "ar2": lambda: tw.AR2(tw.TWCC.from_phi([0.3, 0.2], 1), tw.WrappedCauchy(1.0, 0.3)),
    "hmm": lambda: tw.HMM(
        [0.4, 0.6], [[0.9, 0.1], [0.2, 0.8]], tw.WrappedCauchy([0.0, 2.0], [0.3, 0.5])
    ),
    "folded_conditional": lambda: pair(fold=True).conditional(0, {1: 0.4}),
    "mixture_conditional": lambda: build("mixture").conditional(0, {1: 0.4}),
}


@cache
def build(kind):
    return KINDS[kind]()


def choices(model):
    parts = jax.tree.leaves(model, is_leaf=lambda part: hasattr(part, "hub"))
    return [(p.hub.tolist(), p.signs.tolist()) for p in parts if hasattr(p, "hub")]


def grid(model, size=48):
    """Points, and the volume that each stands for. A series model gets series of two steps."""
    circular = np.ravel(model._circular()).tolist()
    count = (model.event_shape or (2 if isinstance(model, tw.AR2 | tw.HMM) else 1,))[0]
    size = size if count > 2 else 6 * size if count > 1 else 100 * size
    cells = (np.arange(size) + 0.5) / size * 2 - 1
    line = np.sinh(4 * cells), np.cosh(4 * cells) * 8 / size
    circle = np.pi * cells, np.full(size, 2 * np.pi / size)
    axes = [circle if angle else line for angle in np.broadcast_to(circular, count)]
    points, widths = (np.stack(np.meshgrid(*a, indexing="ij"), -1) for a in zip(*axes, strict=True))
    return points.reshape(-1, *[count] * (count > 1)), widths.prod(-1).ravel()
