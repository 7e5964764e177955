"""A fit's parameters in the user's terms, as plain values."""

import math
import re
from functools import partial
from typing import Any

import jax
import numpy as np

from twcm_jax._cli.labels import Labels, Variable
from twcm_jax._inference.parameters import ANGLES, dependence_of, parameters
from twcm_jax._inference.uncertainty import Uncertainty

Row = dict[str, Any]
FIGURES = ("estimate", "standard_error", "lower", "upper")
_NAME = re.compile(r"(component(\d+)\.)?(?:x(\d)\.(\w+)|([a-z]+)(\d*))")


def with_errors(errors: Uncertainty, labels: Labels) -> list[list[Row]]:
    """The rows of each data set. The fit's columns must be unnamed."""
    each = errors.to_rows() if errors.batch_shape else [errors.to_rows()]
    return [[_translate(row, labels) for row in rows] for rows in each]


def without_errors(model: Any, labels: Labels, reason: str = "") -> list[list[Row]]:
    """The same, where there are no errors to give."""
    named: list[tuple[str, str]] = []

    def values(model: Any) -> jax.Array:
        found = parameters(model, None)
        named[:] = zip(found.names, found.kinds, strict=True)
        return found.values

    def row(label: tuple[str, str], value: float) -> Row:
        known = {"name": label[0], "estimate": value, "is_angle": label[1] in ANGLES}
        return _translate(dict.fromkeys(FIGURES) | known | {"note": reason}, labels)

    found = jax.jit(jax.vmap(values) if model.batch_shape else values)(model)
    return [list(map(row, named, own)) for own in np.atleast_2d(np.asarray(found)).tolist()]


def _translate(row: Row, labels: Labels) -> Row:
    parts = _NAME.fullmatch(row["name"])
    assert parts is not None
    prefix, component, column, own, shared, pair = parts.groups()
    variables = [labels.variables[int(digit) - 1] for digit in column or pair]
    name = f"{prefix or ''}{variables[0].name}.{own}" if column else row["name"]
    figures = np.array([row[figure] for figure in FIGURES], float)
    units = (labels.units or "radians") if row["is_angle"] else None
    if units:
        # Only a location lies on the data's own circle. The other angles are offsets.
        scale = variables[0] if own == "loc" else Variable(name, units)
        estimate = scale.shown(figures[0])
        figures = scale.scaled(figures)
        figures[2:] += estimate - figures[0]
        figures[0] = estimate
    return {
        "name": name,
        "component": int(component or 0),
        "columns": [variable.name for variable in variables],
        "parameter": own or shared,
        **dict(zip(FIGURES, figures.tolist(), strict=True)),
        "units": units,
        "note": row["note"],
    }


def copulas(model: Any, labels: Labels) -> list[list[Row]]:
    """For each data set, the hub and signs of each component; none if they are independent."""
    count, copula = math.prod(model.batch_shape), dependence_of(model)
    if copula is None:
        return [[] for _ in range(count)]
    hubs = np.asarray(copula.hub).reshape(count, -1).tolist()
    signs = np.asarray(copula.signs, int).reshape(count, -1, 3).tolist()
    pairs = map(partial(zip, strict=True), hubs, signs)
    return [[{"hub": labels.names[hub], "signs": own} for hub, own in each] for each in pairs]


def spell_signs(signs: list[int]) -> str:
    return " ".join("+" if sign > 0 else "-" for sign in signs)
