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


def _legend(figure: Figure, scene: Scene, margins: bool = False, pairs: bool = True) -> Figure:
    """Say what each kind of line in the figure is."""
    entries: list[tuple[Any, str]] = []
    if margins:
        entries.append((panels.CURVE, "fitted density"))
    if margins and any(scene.scales[i].circular for i in scene.variables):
        entries.append((panels.MEAN, "mean direction of the data"))
    if pairs and len(scene.weights) > 1:
        entries += [
            (panels.colour(k), f"component {k} ({w:.0%})") for k, w in enumerate(scene.weights)
        ]
    elif pairs:
        entries.append((panels.colour(0), "smallest region with that probability"))
    lines = [
        Line2D([], [], color=c, linestyle="--" if c is panels.MEAN else "-") for c, _ in entries
    ]
    columns = min(len(entries), max(1, int(figure.get_figwidth() / 2.4)))
    labels = [label for _, label in entries]
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _triangle(size: int) -> tuple[Figure, Any]:
    """A square grid, in which column i and row j hold the pair (i, j)."""
    figure = Figure((2.7 * size, 2.55 * size), dpi=100, layout="constrained")
    return figure, figure.add_gridspec(size, size)


def _pair_cells(scene: Scene) -> tuple[Figure, list[Any]]:
    """A cell for each pair: in a row, or in a triangle if there are many."""
    if (size := len(scene.variables)) <= 3:
        return _canvas(len(_pairs(scene)))
    figure, grid = _triangle(size - 1)
    return figure, [grid[j - 1, i] for i, j in combinations(range(size), 2)]


def summary(
    model: Any,
    data: Any,
    *,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """A model over its data: each variable alone, as in `roses`, and each pair, as in `pairs`.

    Args:
        model: one model, or the result of one fit.
        data: its rows, in radians. A `Dataset` or DataFrame also gives the names.
        variables: the positions to show. By default, the first six.
        units: "degrees" or "radians", for the labels. By default a `Dataset`'s own, or degrees.
        compass: whether the angles are bearings, for all or for each. A `Dataset` knows.
    """
    scene = Scene(model, data, variables, units, compass)
    couples = list(combinations(scene.variables, 2))
    if (size := len(scene.variables)) <= 3:
        figure, cells = _canvas(size + len(couples))
    else:
        figure, grid = _triangle(size)
        cells = [grid[i, i] for i in range(size)]
        cells += [grid[j, i] for i, j in combinations(range(size), 2)]
    for cell, i in zip(cells, scene.variables, strict=False):
        panels.margin(figure, cell, scene, i)
    for cell, (i, j) in zip(cells[len(scene.variables) :], couples, strict=True):
        panels.pair(figure, cell, scene, i, j)
    return _legend(figure, scene, margins=True, pairs=bool(couples))


def roses(
    model: Any,
    data: Any,
    *,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """Each variable's data under its fitted marginal. The arguments are those of `summary`.

    An angle gets a *rose*, a circular histogram in which area is probability, with the data's mean
    direction in red. A linear variable gets an ordinary histogram.
    """
    scene = Scene(model, data, variables, units, compass)
    figure, cells = _canvas(len(scene.variables))
    for cell, i in zip(cells, scene.variables, strict=True):
        panels.margin(figure, cell, scene, i)
    return _legend(figure, scene, margins=True, pairs=False)


def pairs(
    model: Any,
    data: Any,
    *,
    variables: Variables = None,
    units: str | None = None,
    compass: Compass = None,
) -> Figure:
    """Each pair's contours over its points, with a colour for each component of a mixture.

    The arguments are those of `summary`.
    """
    scene = Scene(model, data, variables, units, compass)
    figure, cells = _pair_cells(scene)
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
        given: maps positions to the values to condition on, in radians for an angle. By default,
            each variable's median in the data. The other arguments are those of `summary`.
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
    figure, cells = _pair_cells(scene)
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
    figure.set_figheight(6.4)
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
        before = ", ".join(names[:i]) if i < 3 else "those before it"
        given = f" given {before}" if i and scene.has_rosenblatt else ""
        panels.departure(figure, cell, uniforms[:, i], names[i] + given)
    return figure
