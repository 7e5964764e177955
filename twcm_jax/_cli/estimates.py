"""A fit's parameters in the user's terms, as plain values."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from twcm_jax._cli.labels import Labels, Variable
from twcm_jax._copulas.copula import Copula
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.parameters import ANGLES, Label, Parameters
from twcm_jax._inference.uncertainty import Uncertainty

Row = dict[str, Any]
FIGURES = ("estimate", "standard_error", "lower", "upper")


def with_errors(errors: Uncertainty, labels: Labels) -> list[list[Row]]:
    """For each data set, a row for each parameter, with its estimate, error and interval."""
    each = errors.to_rows() if errors.batch_shape else [errors.to_rows()]
    return [list(map(partial(_translate, labels), errors._labels, rows)) for rows in each]


def without_errors(model: Distribution, labels: Labels, reason: str = "") -> list[list[Row]]:
    """Rows like those of `with_errors`, with estimates only and `reason` as each note."""

    def named(model: Distribution) -> Parameters:
        return model._named(model)

    blank = dict.fromkeys(FIGURES) | {"note": reason}

    def row(label: Label, value: float) -> Row:
        return _translate(labels, label, blank | {"estimate": value})

    found = jax.jit(jax.vmap(named) if model.batch_shape else named)(model)
    return [list(map(row, found.labels, own)) for own in np.atleast_2d(found.values).tolist()]


def _translate(labels: Labels, label: Label, row: Row) -> Row:
    name, variables = label.spelled(labels.names), [labels.variables[i] for i in label.variables]
    figures = np.array([row[figure] for figure in FIGURES], float)
    units = (labels.units or "radians") if label.kind in ANGLES else None
    if units:
        # Only a location lies on the data's own circle. The other angles are offsets.
        scale = variables[0] if label.of_column and label.name == "loc" else Variable(name, units)
        estimate = scale.shown(figures[0])
        figures = scale.scaled(figures)
        figures[2:] += estimate - figures[0]
        figures[0] = estimate
    return {
        "name": name,
        "component": label.component or 0,
        "columns": [variable.name for variable in variables],
        "parameter": label.name,
        **dict(zip(FIGURES, figures.tolist(), strict=True)),
        "units": units,
        "note": row["note"],
    }


@jax.jit
def _hub_and_signs(copula: Copula) -> tuple[Any, Any]:
    return copula._choices()[:2]


def copulas(model: Any, labels: Labels) -> list[list[Row]]:
    """For each data set, the hub and signs of each component; none if they are independent."""
    count, copula = math.prod(model.batch_shape), model._copula()
    hub, flips = (None, None) if copula is None else _hub_and_signs(copula)
    if hub is None or flips is None:
        return [[] for _ in range(count)]
    hubs = np.asarray(hub).reshape(count, -1).tolist()
    signs = np.asarray(flips, int).reshape(count, -1, len(labels.names)).tolist()
    pairs = map(partial(zip, strict=True), hubs, signs)
    return [[{"hub": labels.names[hub], "signs": own} for hub, own in each] for each in pairs]


def spell_signs(signs: list[int]) -> str:
    return " ".join("+" if sign > 0 else "-" for sign in signs)
