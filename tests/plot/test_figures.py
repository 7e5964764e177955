import io

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.path import Path
from own_copula import Clayton
from scipy import stats

import twcm_jax as tw
from twcm_jax import plot


def cylinder(loc=np.pi):
    marginals = [tw.WrappedCauchy(loc, 0.5), tw.VonMises(np.pi, 30.0), tw.Weibull(2.0, 3.0)]
    return tw.TWCM(tw.TWCC.from_phi([0.4, -0.3]), marginals)


@pytest.fixture(scope="module")
def rows():
    return np.asarray(cylinder().sample(jax.random.key(0), 4000))


def contours(axes):
    return [item for item in axes.collections if isinstance(item, ContourSet)]


def labels(axis):
    axis.figure.savefig(io.BytesIO(), dpi=20)
    return [label.get_text() for label in axis.get_ticklabels()]


def share_inside(axes, level, points=None):
    points = np.asarray(axes.collections[0].get_offsets() if points is None else points)
    outlines = contours(axes)[0].get_paths()[level].to_polygons()
    return (sum(Path(outline).contains_points(points) for outline in outlines) % 2).mean()


def test_summary_draws_the_right_curves_and_keeps_names_as_text(rows):
    names = [r"$\frac{a$", "omega\x1b", "height"]
    figure = plot.summary(
        cylinder(), pd.DataFrame(rows, columns=names), compass=[True, False, False]
    )
    wind, omega, height, _, _, last = figure.axes
    assert labels(wind.xaxis) == ["N", "E", "S", "W"] and wind.get_theta_direction() == -1
    assert wind.get_xlabel() == names[0] and omega.get_xlabel() == "omega "
    x, radius = omega.lines[-1].get_data()
    np.testing.assert_allclose(radius**2, stats.vonmises.pdf(x, 30, np.pi), atol=1e-9)
    x, density = height.lines[-1].get_data()
    np.testing.assert_allclose(density, stats.weibull_min.pdf(x, 3, scale=2), atol=1e-9)
    # ω is in one piece, with 180° in the middle.
    low, high = last.get_xlim()
    assert high - low < 1.6 and abs((low + high) / 2 % (2 * np.pi) - np.pi) < 0.1
    assert {"180°", "−165°", "165°"} <= set(labels(last.xaxis))
    assert abs(share_inside(last, -1) - 0.5) < 0.03 and abs(share_inside(last, -2) - 0.8) < 0.03


def test_conditional_contours_hold_their_share_of_the_conditional_law(rows):
    axes = plot.conditionals(cylinder(), rows, given={0: 3.0}, units="radians").axes[2]
    assert axes.get_title() == "given x1 = 3" and len(axes.collections[0].get_offsets()) == 800
    assert abs(share_inside(axes, -1) - 0.5) < 0.1  # the points shown are only near x1 = 3
    draws = np.array(cylinder().conditional((1, 2), {0: 3.0}).sample(jax.random.key(1), 8000))
    low = axes.get_xlim()[0]
    draws[:, 0] = (draws[:, 0] - low) % (2 * np.pi) + low
    assert abs(share_inside(axes, -1, draws) - 0.5) < 0.02
    assert "3" in labels(axes.xaxis) and "-3" in labels(axes.xaxis)


def test_each_component_has_its_colour(rows):
    mixture = tw.Mixture([0.6, 0.4], cylinder(np.array([np.pi, 0.0])))
    (axes,) = plot.ramachandran(mixture, rows).axes
    assert axes.get_xlim() == axes.get_ylim() == (-np.pi, np.pi)
    shades = [tuple(item.get_edgecolor()[0][:3]) for item in contours(axes)]
    dots = axes.collections[0].get_facecolors()[:, :3]
    np.testing.assert_allclose(dots, np.array(shades)[mixture.labels(rows)])
    assert len(set(shades)) == 2


def test_goodness_leaves_its_band_only_for_a_wrong_model(rows):
    def worst(model):
        return max(abs(a.lines[-1].get_ydata()).max() for a in plot.goodness(model, rows).axes)

    assert worst(cylinder()) < 1.7 / np.sqrt(len(rows)) < worst(cylinder(2.8)) / 2


@pytest.mark.slow
def test_a_skewed_copulas_contours_hold_their_share():
    model = tw.SineSkewed(cylinder().copula, [0.5, 0.0, -0.3])
    rows = np.asarray(model[None].sample(jax.random.key(1), 400_000))[:5000, 0]
    (axes,) = plot.pairs(model, rows, variables=(2, 0)).axes
    x, y = np.asarray(axes.collections[0].get_offsets()).T
    inside = contours(axes)[0].levels[-1]
    middle = np.linspace(-np.pi, np.pi, 40, endpoint=False)[:, None]
    points = np.stack(np.broadcast_arrays(y[None], middle, x[None]), -1)
    density = 2 * np.pi * np.exp(model.log_prob(points)).mean(0)
    assert abs((density > inside).mean() - 0.5) < 0.04


def test_a_series_shows_its_marginal(rows):
    model = tw.AR2(tw.TWCC.from_phi([0.3, 0.1]), tw.Weibull(2.0, 3.0))
    x, density = plot.summary(model, np.append(rows[:, 2], np.nan)).axes[0].lines[-1].get_data()
    np.testing.assert_allclose(density, stats.weibull_min.pdf(x, 3, scale=2), atol=1e-9)


def test_lines_are_named(rows):
    figure = plot.summary(cylinder(), rows)
    assert [text.get_text() for text in figure.axes[3].texts if text.get_gid()] == [
        "95%",
        "80%",
        "50%",
    ]
    assert "mean direction of the data" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(("size", "panels"), [(2, 3), pytest.param(6, 21, marks=pytest.mark.slow)])
def test_any_number_of_variables_with_missing_cells(size, panels):
    correlation = 0.6 ** abs(np.subtract.outer(*[np.arange(size)] * 2))
    model = tw.TWCM(tw.GaussianCopula(correlation), tw.VonMises(1.0, 6.0))
    rows = np.array(model.sample(jax.random.key(2), 3000))
    rows[np.arange(1500), np.arange(1500) % size] = np.nan
    axes = plot.summary(model, rows).axes
    assert len(axes) == panels and abs(share_inside(axes[-1], -1) - 0.5) < 0.035
    assert len(axes[-1].collections[0].get_offsets()) == np.isfinite(rows[:, -2:]).all(1).sum()


@pytest.mark.slow
def test_the_contours_of_a_pair_of_an_mwccs_variables_hold_their_share():
    model = tw.TWCM(tw.MWCC([1, -0.3, 0.2, 0.1]), tw.WrappedCauchy(0.0, 0.85))
    rows = np.asarray(model.sample(jax.random.key(1), 5000))
    (axes,) = plot.pairs(model, rows, variables=(3, 0)).axes
    assert abs(share_inside(axes, -1) - 0.5) < 0.04


@pytest.mark.slow
def test_a_copula_without_closed_margins_is_drawn_from_its_draws():
    class Bare(Clayton):
        _log_margin = tw.Copula._log_margin

    model = tw.TWCM(Bare(1.0, size=3), tw.Normal(0.0, 1.0))
    rows = np.asarray(model.sample(jax.random.key(1), 4000))
    (axes,) = plot.pairs(model, rows, variables=(2, 0)).axes
    assert abs(share_inside(axes, -1) - 0.5) < 0.04


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda rows: plot.roses(cylinder(np.zeros(2)), rows), "plot one model"),
        (lambda rows: plot.roses(cylinder(), rows[:, :2]), "must have shape"),
        (lambda rows: plot.roses(rows, cylinder()), "must be a model"),
        (lambda rows: plot.pairs(cylinder(), rows, variables=(0, 3)), "distinct positions"),
        (lambda rows: plot.ramachandran(cylinder(), rows, variables=(0, 2)), "two angles"),
        (lambda rows: plot.conditionals(cylinder(), rows, given={2: -1}), "no density"),
    ],
)
def test_bad_input(rows, call, message):
    with pytest.raises(ValueError, match=message):
        call(rows)
