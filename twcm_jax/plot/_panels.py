"""Single panels, each drawn into a cell of a figure's grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from twcm_jax._numerics.circle import PI, TAU, Point
from twcm_jax.plot._scales import PLAIN, Scale
from twcm_jax.plot._scene import Scene

_GRID = 150
_MOST_POINTS = 20_000
_BARS, MEAN, CURVE = "0.78", "crimson", "black"


def colour(k: int) -> Any:
    return colormaps["tab10"](k % 10)


def margin(figure: Figure, cell: Any, scene: Scene, i: int) -> None:
    """A rose for an angle, in which area is probability, and a histogram for anything else."""
    scale = scene.scales[i]
    if scale.circular:
        axes: Any = figure.add_subplot(cell, projection="polar")
        mean = Point(np.cos(scale.data).mean(), np.sin(scale.data).mean())
        # Bins are centred on round degrees, so that rounded data fall evenly into them.
        bins = 120 if mean.norm2() > 0.95 else 36
        width = TAU / bins
        counts = np.bincount(np.round(scale.data / width).astype(int) % bins, minlength=bins)
        heights = np.sqrt(counts / (len(scale.data) * width))
        axes.bar(np.arange(bins) * width, heights, width, color=_BARS, edgecolor="w", linewidth=0.4)
        grid = np.sort(np.append(scale.grid(360), scale.cut + np.linspace(0, TAU, 360)))
        curve = np.sqrt(scene.weights @ scene.density([i], [grid]))
        top = 1.05 * max(heights.max(), min(curve.max(), 1.5 * heights.max()))
        axes.plot([np.arctan2(mean.y, mean.x)] * 2, [0, top], "--", color=MEAN, linewidth=1)
        ticks = np.arange(4) * PI / 2
        axes.set_xticks(ticks, list(map(scale.write, ticks)))
        axes.set(yticks=[], ylim=(0, top))
        if scale.compass:
            axes.set_theta_zero_location("N")
            axes.set_theta_direction(-1)
        axes.set_xlabel(scale.label, **PLAIN)
    else:
        axes = figure.add_subplot(cell)
        edges = _bins(scale)
        counts = np.histogram(scale.data, edges)[0]
        axes.stairs(counts / (len(scale.data) * np.diff(edges)), edges, fill=True, color=_BARS)
        grid = scale.grid(720)
        curve = scene.weights @ scene.density([i], [grid])
        scale.mark(axes.xaxis)
        axes.set_ylabel("density")
    axes.plot(grid, curve, color=CURVE, linewidth=1.3)


def _bins(scale: Scale) -> np.ndarray:
    """About 30 bins, each a whole number of the steps that the data were rounded to."""
    low, high = scale.limits
    width, gaps = (high - low) / 30, np.diff(np.unique(scale.data))
    if len(gaps) and gaps.min() > width / 20:
        step = gaps.min()
        width, start = step * max(1, round(width / step)), scale.data.min() - step / 2
        low = start + width * np.floor((low - start) / width)
    return np.arange(low, high + width, width)


def _contours(
    axes: Any, grids: Any, density: np.ndarray, shares: Sequence[float], shade: Any
) -> None:
    """Outline the smallest regions that hold these shares of the probability in view."""
    order = np.argsort(density, axis=None)[::-1]
    mass = np.cumsum((density * np.outer(*map(np.gradient, grids))).ravel()[order])
    heights = density.ravel()[order][np.searchsorted(mass, mass[-1] * np.array(shares))]
    names = {height: f"{share:.0%}" for height, share in zip(heights, shares, strict=True)}
    levels = sorted(h for h in names if density.min() < h < density.max() * (1 - 1e-6))
    if levels:
        widths = np.linspace(0.8, 1.7, len(levels))
        lines = axes.contour(*grids, density.T, levels, colors=[shade], linewidths=widths)
        _name_levels(axes, lines, [names[level] for level in levels], shade)


def _name_levels(axes: Any, lines: Any, names: Sequence[str], shade: Any) -> None:
    """Write each level's name once, on its longest line, where it is furthest from other names."""
    to_axes = axes.transLimits.transform
    for path, name in zip(lines.get_paths(), names, strict=True):
        points = max(path.to_polygons(closed_only=False), key=len, default=())
        if not len(points):
            continue
        places = to_axes(points)
        room = np.minimum(places, 1 - places).min(1).clip(max=0.06) * 10
        taken = [to_axes(text.get_position()) for text in axes.texts if text.get_gid() == "level"]
        apart = [np.hypot(*(places - other).T).clip(max=0.25) for other in taken]
        best = (room + np.min(apart or [np.zeros(len(places))], 0) + 0.01 * places[:, 1]).argmax()
        halo = [withStroke(linewidth=2.5, foreground="white")]
        style = {"ha": "center", "va": "center", "size": 7, "path_effects": halo, "gid": "level"}
        axes.text(*points[best], name, color=shade, clip_on=True, **style)


def _scatter(figure: Figure, cell: Any, x: Scale, y: Scale, rows: np.ndarray, shades: Any) -> Any:
    axes = figure.add_subplot(cell)
    rows = rows[np.isfinite(x.column[rows] + y.column[rows])]
    shown = rows[:: max(1, -(-len(rows) // _MOST_POINTS))]
    alpha = np.clip(18 / np.sqrt(len(shown) + 1), 0.1, 0.7)
    points = x.place(x.column[shown]), y.place(y.column[shown])
    axes.scatter(*points, 7, shades[shown], alpha=alpha, linewidths=0, rasterized=True)
    x.mark(axes.xaxis)
    y.mark(axes.yaxis)
    inside = [
        abs(s.place(s.column[rows]) - np.mean(s.limits)) <= np.ptp(s.limits) / 2 for s in (x, y)
    ]
    if outside := (~(inside[0] & inside[1])).sum():
        note = f"{outside} out of view"
        axes.text(0.99, 0.015, note, transform=axes.transAxes, ha="right", size=7, color="0.4")
    return axes


def pair(figure: Figure, cell: Any, scene: Scene, i: int, j: int) -> Any:
    x, y = scene.scales[i], scene.scales[j]
    count = len(scene.weights)
    # The last colour is for the label -1: a point that no component can give.
    palette = np.array(
        [*map(colour, range(count)), (0, 0, 0, 1)] if count > 1 else [(0.4, 0.4, 0.4, 1)]
    )
    axes = _scatter(figure, cell, x, y, np.arange(len(x.column)), palette[scene.labels])
    grids = x.grid(_GRID), y.grid(_GRID)
    for k, density in enumerate(scene.density([i, j], grids)):
        _contours(axes, grids, density, (0.5, 0.8) if count > 1 else (0.5, 0.8, 0.95), colour(k))
    return axes


def conditional(figure: Figure, cell: Any, scene: Scene, i: int, j: int, at: np.ndarray) -> None:
    """Two variables given that the others are `at`, over the fifth of the rows that are nearest."""
    x, y = scene.scales[i], scene.scales[j]
    others = [k for k in range(len(at)) if k not in (i, j)]
    distance = np.zeros(len(x.column))
    for k in others:
        scale = scene.scales[k]
        gap = (scale.column - at[k] + PI) % TAU - PI if scale.circular else scale.column - at[k]
        distance += (gap / (scale.values.std() or 1)) ** 2
    near = np.flatnonzero(distance <= np.nanquantile(distance, 0.2))
    axes = _scatter(figure, cell, x, y, near, np.tile((0.3, 0.3, 0.3, 1), (len(distance), 1)))
    grids = x.grid(_GRID), y.grid(_GRID)
    points = np.tile(at, (_GRID, _GRID, 1))
    points[..., i], points[..., j] = np.meshgrid(*grids, indexing="ij")
    logs = np.asarray(scene.model.log_prob(points))
    _contours(axes, grids, np.exp(logs - logs.max()), (0.5, 0.8, 0.95), colour(0))
    given = [f"{scene.scales[k].name} = {scene.scales[k].write(at[k])}" for k in others]
    title = f"given {', '.join(given)}" if len(given) < 3 else "given the others"
    axes.set_title(title, size="medium", **PLAIN)


def departure(figure: Figure, cell: Any, uniforms: np.ndarray, title: str) -> None:
    """How far an empirical CDF strays from the uniform one, within Kolmogorov's 95% band."""
    axes, grid = figure.add_subplot(cell), np.linspace(0, 1, 1001)
    band = 1.358 / np.sqrt(len(uniforms))
    gap = np.searchsorted(np.sort(uniforms), grid, "right") / len(uniforms) - grid
    axes.axhspan(-band, band, color="0.9")
    axes.axhline(0, color="0.5", linewidth=0.7)
    axes.plot(grid, gap, color=colour(0))
    reach = 1.15 * max(abs(gap).max(), 1.5 * band)
    axes.set(
        xlim=(0, 1), ylim=(-reach, reach), xlabel="model probability", ylabel="observed − model"
    )
    axes.set_title(title, size="medium", **PLAIN)
