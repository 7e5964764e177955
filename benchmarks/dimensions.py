"""The cost of the copula in d dimensions, for each point and for each angle."""

import jax
import numpy as np

import twcm_jax as tw
from benchmarks.timing import begin, once, report, seconds

POINTS, DRAWS, ROWS = 100_000, 5_000, 2_000


def copula(size: int) -> tw.MWCC:
    return tw.MWCC(np.r_[1.0, np.full(size - 1, -0.9 / (size - 1))])


def main() -> None:
    begin("MWCC: cost against the number of variables")
    key, rng = jax.random.key(0), np.random.default_rng(0)
    for size in (3, 10, 30, 100):
        law, u = copula(size), jax.device_put(rng.uniform(-np.pi, np.pi, (POINTS, size)))
        works = [
            ("log_prob", POINTS, lambda law=law, u=u: law.log_prob(u)),
            ("sample", DRAWS, lambda law=law: law.sample(key, DRAWS)),
        ]
        for name, count, work in works:
            time = seconds(work, 3)
            each = f"{time / count * 1e9:.0f} ns a point, {time / count / size * 1e9:.1f} an angle"
            report(f"{name}, {count:,} points, d = {size}", time, each)

    data = copula(30).sample(key, ROWS)

    def fit() -> tw.FitResult:
        return tw.fit_mwcc(data, "von_mises")

    report(f"fit_mwcc, {ROWS:,} rows, d = 30, von Mises, with compilation", once(fit))
    report(f"fit_mwcc, {ROWS:,} rows, d = 30, von Mises", seconds(fit, 1))


if __name__ == "__main__":
    main()
