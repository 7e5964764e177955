"""How often `predict`'s intervals and arcs hold the value: simulated, and on held-out real rows."""

from typing import Any

import jax
import numpy as np

import twcm_jax as tw

TAU = 2 * np.pi
LEVELS = np.array([0.5, 0.95])
FOLDS, REPEATS, TRAINING = 4, 10, 200
BUOY = ("wrapped_cauchy", "wrapped_cauchy", "weibull")


def score(model: Any, x: np.ndarray, target: tuple[int, ...], tested: np.ndarray) -> np.ndarray:
    """The coverage at each level, and the mean width at the last, for x of shape (folds, n, 3)."""
    variable, *others = target
    given = {i: x[..., i].T for i in others}
    _, lower, upper = map(np.asarray, model.predict(variable, given, level=LEVELS[:, None, None]))
    into, width = x[..., variable].T - lower, upper - lower
    if model.circular[variable]:
        into, width = into % TAU, width % TAU
    inside = (into >= 0) & (into <= width)
    return np.r_[100 * inside[:, tested.T].mean(1), width[-1, tested.T].mean()]


def folded(name: str) -> tuple[Any, np.ndarray]:
    """A shipped data set, and each row's fold: whole structures, or blocks of time."""
    table = tw.load_dataset(name, by=None if name == "buoy" else "pdb")
    rows = len(table.values)
    return table, np.arange(rows) * FOLDS // rows if name == "buoy" else table.group_index % FOLDS


def show(label: str, result: Any, names: list[str], *scores: Any) -> None:
    cells = ["not run" if s is None else f"{s[0]:.1f}, {s[1]:.1f}" for s in scores]
    print(
        f"| {label} | {names[0]} given {', '.join(names[1:])} | {' | '.join(cells)} "
        f"| {scores[-1][2]:.2f} |" + ("" if np.all(result.converged) else " (not converged)"),
        flush=True,
    )


def single(name: str, marginals: Any, dependence: str, *targets: tuple[int, ...]) -> None:
    table, fold = folded(name)
    rows, held_out = len(fold), fold == np.arange(FOLDS)[:, None]
    data = np.broadcast_to(table.values, (FOLDS, rows, 3))
    result = tw.fit(data, marginals, dependence=dependence, weights=1.0 * ~held_out)
    fresh = np.broadcast_to(np.arange(rows) >= TRAINING, held_out.shape)
    keys = jax.random.split(jax.random.key(0), REPEATS)
    draws = [np.swapaxes(np.asarray(result.model.sample(key, rows)), 0, 1) for key in keys]
    refits = [tw.fit(x, marginals, dependence=dependence, weights=1.0 * ~fresh) for x in draws]
    for target in targets:
        known = [score(result.model, x, target, fresh) for x in draws]
        fitted = [score(r.model, x, target, fresh) for r, x in zip(refits, draws, strict=True)]
        real = score(result.model, data, target, held_out)
        names = [table.columns[i] for i in target]
        show(f"{name}, {dependence}", result, names, np.mean(known, 0), np.mean(fitted, 0), real)


def mixture() -> None:
    """Mixtures cost more, so each row is predicted once, by the fit that left it out."""
    (table, fold), key = folded("protein"), jax.random.key(0)
    weights = 1.0 * (fold != np.arange(FOLDS)[:, None])
    result = tw.fit_mixture(key, table.values, "von_mises", 3, weights=weights, num_starts=1)
    model, every = result.model[fold], np.ones((len(fold), 1), bool)
    known, real = (
        score(model, np.asarray(x)[:, None], (1, 0), every)
        for x in (model.sample(key), table.values)
    )
    show("protein, 3 components", result, ["psi", "phi"], known, None, real)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Coverage in % at the levels 50% and 95%")
    print(f"| Model | Prediction | True parameters | Fitted to {TRAINING} rows | Real | Width |")
    single("helix", "von_mises", "standard", (1, 0))
    single("helix", "von_mises", "reflected", (1, 0, 2))
    single("buoy", BUOY, "rotated", (1, 0, 2), (2, 0, 1))
    mixture()


if __name__ == "__main__":
    main()
