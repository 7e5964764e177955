"""What a saved model holds. Released files depend on every name and meaning here: to change one,
raise `model_file.VERSION` and add a migration.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.sine_skewed.skewed import SineSkewed
from twcm_jax._copulas.wrapped_cauchy.mwcc import MWCC
from twcm_jax._copulas.wrapped_cauchy.twcc import DEPENDENCE, TWCC
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.joint import Bivariate, Joint
from twcm_jax._core.univariate import Kernel
from twcm_jax._io.saved.model_node import Node, to_lists
from twcm_jax._marginals.domains import DOMAINS
from twcm_jax._marginals.marginal import FAMILIES, Marginal
from twcm_jax._marginals.nonparametric import CircularNonparametric, LinearNonparametric
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models.mixture import Mixture, UnivariateMixture
from twcm_jax._models.mnnts import MNNTS
from twcm_jax._models.series.ar2 import AR2
from twcm_jax._models.series.hmm import HMM
from twcm_jax._models.tilted import Tilted
from twcm_jax._models.twcm import TWCM


def encode(model: Any) -> dict[str, Any]:
    """A model as plain JSON values."""
    kind = type(model)
    if kind in _KINDS:
        name = _KINDS[kind][0]
    elif isinstance(model, Marginal) and FAMILIES.get(model.name) is kind:
        name = model.name
    elif isinstance(model, Marginal):
        raise ValueError(
            f"the family {kind.__name__} cannot be saved, because it has no registered name; "
            'define it as class ...(..., name="...")'
        )
    else:
        hint = "; save its .model" if hasattr(model, "model") else ""
        raise ValueError(f"a {kind.__name__} is not a model that can be saved{hint}")
    dtypes = []

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(plain, value))
        if isinstance(value, jax.Array | np.ndarray | np.floating | float):
            dtypes.append(np.asarray(value).dtype)
            return to_lists(value)
        return value if value is None or isinstance(value, str | int) else encode(value)

    fields = {key.lstrip("_"): plain(getattr(model, key)) for key in kind._static + kind._fields}
    dtype = {"dtype": np.result_type(np.float32, *dtypes).name} if dtypes else {}
    return {"type": name, **dtype, **fields}


def decode(node: Node, expected: Any = object) -> Any:
    """The model in `node`, holding NumPy arrays. Constructors would round, so none is used."""
    name = node.get("type", str)
    kind = next((k for k, (known, _) in _KINDS.items() if known == name), FAMILIES.get(name))
    if kind is None:
        node.fail("type", f"is the unknown {name!r:.40}; if it is your own family, import it first")
    if not issubclass(kind, expected):
        node.fail("type", f"must not be {name}")
    return kind._new(**(_KINDS[kind][1](node) if kind in _KINDS else _family(kind, node)))


def _sums_to_one(terms: np.ndarray) -> np.ndarray:
    return abs(terms.sum(-1, keepdims=True) - 1) < 1e-4


def _log_shares(node: Node, key: str, *event: int | None) -> np.ndarray:
    rule = "logarithms of probabilities that sum to 1"
    return node.array(key, *event, valid=lambda logs: _sums_to_one(np.exp(logs)), rule=rule)


def _family(kind: Any, node: Node) -> dict[str, Any]:
    domains = {name: DOMAINS[domain] for name, domain in kind.parameters.items()}
    values = {n: node.array(n, valid=d.contains, rule=d.description) for n, d in domains.items()}
    if values:
        known = ~np.isnan(list(values.values())).any(0)
        kind._new()._check({name: value[known] for name, value in values.items()})
    return values


def _nonparametric(node: Node, linear: bool = False) -> dict[str, Any]:
    def positive(key: str, *event: None) -> np.ndarray:
        return node.array(key, *event, valid=DOMAINS["positive"].contains, rule="positive")

    fields = {"loc": node.array("loc"), "_scale": positive("scale")}
    if linear:
        fields |= {"_middle": node.array("middle"), "_spread": positive("spread")}
    return fields | {"_masses": positive("masses", None)}


def _twcc(node: Node) -> dict[str, Any]:
    dependence = node.get("dependence", str)
    if dependence not in DEPENDENCE:
        node.fail("dependence", f"must be one of {', '.join(DEPENDENCE)}")
    signs = (1, -1) if dependence in ("reflected", "rotated") else (1,)
    return {
        "dependence": dependence,
        "_hub": node.array("hub", valid=lambda hub: np.isin(hub, range(3)), rule="0, 1 or 2"),
        "_signs": node.array("signs", 3, valid=lambda s: np.isin(s, signs), rule=f"in {signs}"),
        "_xi": node.array("xi", max(2, DEPENDENCE[dependence])),
    }


def _within(terms: np.ndarray, bound: Any, node: Node, key: str) -> np.ndarray:
    """Terms whose sizes sum to less than `bound`. Loading in float32 can round away a small gap."""
    total, slack = abs(terms).sum(-1, keepdims=True), 16 * np.finfo(terms.dtype).eps
    narrowed = terms.dtype != node.get("dtype")
    if (total > bound * (1 + slack) if narrowed else total >= bound).any():
        node.fail(key, "must lie inside its bound")
    close = narrowed & (total > bound * (1 - slack))
    return terms * np.where(close, 1 - 2 * slack, 1).astype(terms.dtype)


def _sine_skewed(node: Node) -> dict[str, Any]:
    skewness = _within(node.array("skewness", 3), 1, node, "skewness")
    return {"copula": decode(node.child("copula"), TWCC), "skewness": skewness}


def _mwcc(node: Node) -> dict[str, Any]:
    a = node.array("a", None)
    if a.shape[-1] < 2:
        node.fail("a", "must have two entries or more")
    is_hub = np.arange(a.shape[-1]) == abs(a).argmax(-1, keepdims=True)
    spokes = _within(np.where(is_hub, 0, a), abs(a).max(-1, keepdims=True), node, "a")
    return {"a": np.where(is_hub, a, spokes)}


def _twcm(node: Node) -> dict[str, Any]:
    copula = decode(node.child("copula"), Copula)
    (marginals, keys), (origins, others) = node.items("marginals"), node.items("origins")
    if keys != others or (len(keys),) != copula.event_shape:
        node.fail("marginals", f"and origins must each have {copula.event_shape[0]} entries")
    return {
        "copula": copula,
        "marginals": tuple(decode(marginals.child(key), Marginal) for key in keys),
        "_origins": tuple(None if origins.get(k) is None else origins.array(k) for k in keys),
    }


def _mixture(node: Node) -> dict[str, Any]:
    log_weights = _log_shares(node, "log_weights", None)
    components = decode(node.child("components", log_weights.shape[-1]), Distribution)
    return {"log_weights": log_weights, "components": components}


def _mnnts(node: Node) -> dict[str, Any]:
    degrees = node.integers("degrees")
    size = math.prod(degree + 1 for degree in degrees)
    real = node.array("real", size)
    imag = node.array(
        "imag", size, valid=lambda imag: _sums_to_one(real**2 + imag**2), rule="of norm 1 with real"
    )
    return {"degrees": degrees, "_real": real, "_imag": imag}


def _ar2(node: Node) -> dict[str, Any]:
    return vars(AR2(decode(node.child("copula")), decode(node.child("marginal"))))


def _hmm(node: Node) -> dict[str, Any]:
    initial = _log_shares(node, "log_initial", None)
    count = initial.shape[-1]
    return {
        "_log_initial": initial,
        "_log_transition": _log_shares(node, "log_transition", count, count),
        "emissions": decode(node.child("emissions", count), Distribution),
    }


def _tilted(node: Node) -> dict[str, Any]:
    kernel = None if node.get("kernel") is None else decode(node.child("kernel"), Kernel)
    return {"_marginal": decode(node.child("marginal"), Marginal), "_kernel": kernel}


def _bivariate(node: Node) -> dict[str, Any]:
    variables, given = node.integers("variables", 3), node.integers("given", 3)
    known, keys = node.items("known")
    if len(variables) != 2 or len(keys) != len(given) or len({*variables, *given}) != 2 + len(keys):
        node.fail("variables", "must be two positions, with a known value for any third")
    return {
        "_variables": variables,
        "_given": given,
        "_model": decode(node.child("model"), Joint),
        "_known": tuple(map(known.array, keys)),
    }


_KINDS: dict[Any, tuple[str, Callable[[Node], dict[str, Any]]]] = {
    TWCC: ("TWCC", _twcc),
    SineSkewed: ("SineSkewed", _sine_skewed),
    MWCC: ("MWCC", _mwcc),
    TWCM: ("TWCM", _twcm),
    Mixture: ("Mixture", _mixture),
    MNNTS: ("MNNTS", _mnnts),
    AR2: ("AR2", _ar2),
    HMM: ("HMM", _hmm),
    Uniform: ("uniform", lambda node: {"loc": node.array("loc", valid=lambda x: x == 0, rule="0")}),
    CircularNonparametric: ("circular_nonparametric", _nonparametric),
    LinearNonparametric: ("linear_nonparametric", lambda node: _nonparametric(node, linear=True)),
    # What `marginal` and `conditional` return.
    Kernel: ("Kernel", lambda node: {"_x": node.array("x"), "_y": node.array("y")}),
    Tilted: ("Tilted", _tilted),
    Bivariate: ("Bivariate", _bivariate),
    UnivariateMixture: ("UnivariateMixture", _mixture),
}
