"""The figures. Their shared arguments are described under `summary`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from twcm_jax.plot import _panels as panels
from twcm_jax.plot._scene import Scene

Variables = Sequence[int] | None
Compass = bool | Sequence[bool] | None


def _canvas(count: int, columns: int = 3, side: float = 3.7) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((side * columns, 0.95 * side * rows), dpi=110, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, [grid[divmod(i, columns)] for i in range(count)]


def _pairs(scene: Scene) -> list[tuple[int, int]]:
    if len(scene.variables) < 2:
        raise ValueError("this plot needs two variables or more; for one, use roses")
    return list(combinations(scene.variables, 2))


def _legend(figure: Figure, scene: Scene) -> Figure:
    if (count := len(scene.weights)) > 1:
        lines = [Line2D([], [], color=panels.colour(k)) for k in range(count)]
        labels = [f"component {k} ({weight:.0%})" for k, weight in enumerate(scene.weights)]
        columns = min(count, int(figure.get_figwidth() / 2))
        figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def summary(
    model: Any,
    data: Any,
    *,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """`roses` above `pairs`.

    Args:
        model: one model, or the result of one fit.
        data: its rows, in radians. A `Dataset` or DataFrame also gives the names.
        variables: the positions to show. By default, the first three.
        units: "degrees" or "radians", for the labels. By default a `Dataset`'s own, or degrees.
        compass: whether the angles are bearings, for all or for each. A `Dataset` knows.
    """
    scene = Scene(model, data, variables, units, compass)
    couples = list(combinations(scene.variables, 2))
    figure, cells = _canvas(len(scene.variables) + len(couples))
    for cell, i in zip(cells, scene.variables, strict=False):
        panels.margin(figure, cell, scene, i)
    for cell, (i, j) in zip(cells[len(scene.variables) :], couples, strict=True):
        panels.pair(figure, cell, scene, i, j)
    return _legend(figure, scene)


def roses(
    model: Any,
    data: Any,
    *,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """Each variable's rose or histogram, its fitted marginal, and the mean direction in red."""
    scene = Scene(model, data, variables, units, compass)
    figure, cells = _canvas(len(scene.variables))
    for cell, i in zip(cells, scene.variables, strict=True):
        panels.margin(figure, cell, scene, i)
    return figure


def pairs(
    model: Any,
    data: Any,
    *,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """Each pair's contours over its points, with a colour for each component of a mixture."""
    scene = Scene(model, data, variables, units, compass)
    figure, cells = _canvas(len(_pairs(scene)))
    for cell, (i, j) in zip(cells, _pairs(scene), strict=True):
        panels.pair(figure, cell, scene, i, j)
    return _legend(figure, scene)


def conditionals(
    model: Any,
    data: Any,
    *,
    given: Mapping[int, float] | None = None,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """Each pair's contours given the other variables, over the fifth of the rows nearest to those.

    Args:
        given: the value for a position, in radians for an angle. By default, the data's median.
    """
    scene = Scene(model, data, variables, units, compass)
    if len(scene.scales) < 3:
        raise ValueError("this plot needs a model of three variables or more")
    at = np.array([np.median(scale.values) for scale in scene.scales])
    for i, value in (given or {}).items():
        if i not in range(len(at)) or not np.isfinite(value):
            raise ValueError(f"given must map positions below {len(at)} to numbers; got {given}")
        at[i] = value
    if not np.isfinite(scene.model.log_prob(at)):
        raise ValueError(f"the model has no density at the given values, {at}")
    figure, cells = _canvas(len(_pairs(scene)))
    for cell, (i, j) in zip(cells, _pairs(scene), strict=True):
        panels.conditional(figure, cell, scene, i, j, at)
    return figure


def ramachandran(model: Any, data: Any, *, variables: Sequence[int] = (0, 1)) -> Figure:
    """The contours of φ and ψ, on the usual axes from -180° to 180°."""
    scene = Scene(model, data, variables, "degrees", False)
    if len(scene.variables) != 2 or not all(scene.scales[i].circular for i in scene.variables):
        raise ValueError(f"variables must be the positions of two angles; got {variables}")
    for i, name in zip(scene.variables, "φψ", strict=True):
        scene.scales[i] = replace(scene.scales[i], name=name, fixed=True)
    figure, (cell,) = _canvas(1, side=6)
    axes = panels.pair(figure, cell, scene, *scene.variables)
    figure.set_figheight(6 + 0.4 * (len(scene.weights) > 1))
    axes.grid(color="0.9")
    axes.set_axisbelow(True)
    return _legend(figure, scene)


def goodness(model: Any, data: Any, *, variables: Variables = None) -> Figure:
    """How far each coordinate of the Rosenblatt transform is from uniform.

    A model without that transform shows each marginal instead. The band holds 95% of the curves
    from a model that is right and was not fitted to these rows.
    """
    scene = Scene(model, data, variables, None, False)
    names, uniforms = [scale.name for scale in scene.scales], scene.uniforms()
    figure, cells = _canvas(len(scene.variables))
    for cell, i in zip(cells, scene.variables, strict=True):
        given = f" given {', '.join(names[:i])}" if i and scene.exact else ""
        panels.departure(figure, cell, uniforms[:, i], names[i] + given)
    return figure
