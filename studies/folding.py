"""What folding gains, and what it predicts for the highest and lowest waves.

Run as `python -m studies.folding`.
"""

import jax
import numpy as np

import twcm_jax as tw
from studies.data import find

SEA = ("wrapped_cauchy", "wrapped_cauchy", "weibull")
DRAWS = 400_000


def gains(name: str, data: tw.Dataset, marginals: object, fold: bool | str) -> dict[str, tw.TWCM]:
    forms = {
        "standard": {},
        "folded": {"fold": fold},
        "rotated": {"dependence": "rotated"},
        "folded, rotated": {"dependence": "rotated", "fold": fold},
        "Gaussian": {"copula": "gaussian"},
    }
    base = tw.fit(data, marginals, dependence="independent").log_likelihood
    fits = {label: tw.fit(data, marginals, **options) for label, options in forms.items()}
    assert all(fit.converged for fit in fits.values())
    listed = "; ".join(f"{label} {fit.log_likelihood - base:.2f}" for label, fit in fits.items())
    print(f"{name}, {len(data):,} rows: {listed}", flush=True)
    return {label: fit.model for label, fit in fits.items()}


def extremes(label: str, rows: np.ndarray) -> None:
    """The mean direction, and its resultant length, of the lowest and the highest 5% of waves."""
    direction, height = np.exp(1j * rows[:, 1]), rows[:, 2]
    low, high = np.quantile(height, [0.05, 0.95])
    means = direction[height <= low].mean(), direction[height >= high].mean()
    cells = (f"{np.angle(mean, deg=True) % 360:3.0f}° ({abs(mean):.2f})" for mean in means)
    print(f"  {label:16}", *cells, sep="   ")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    gains("Helices", tw.load_dataset("helix"), "von_mises", True)
    gains("Buoy 41002", tw.load_dataset("buoy"), SEA, "linear")
    if path := find("ndbc_44014_2016.csv"):
        data = tw.read(path)
        models = gains("Buoy 44014", data, SEA, "linear")
        print("Direction of the lowest and of the highest 5% of waves")
        extremes("observed", data.values)
        for label, model in models.items():
            extremes(label, np.asarray(model.sample(jax.random.key(0), DRAWS)))


if __name__ == "__main__":
    main()
