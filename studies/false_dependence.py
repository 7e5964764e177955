"""How often `select` reports dependence: on independent data, and where it is weak but real."""

import jax
import numpy as np

import twcm_jax as tw

CANDIDATES = [["von_mises", "wrapped_cauchy"], "wrapped_cauchy", "log_normal"]
# Rows, the φ of the hub's two pairs, and the number of data sets.
CASES = [(50, 0.0, 200), (300, 0.0, 200), (300, 0.2, 50)]
# Each criterion, as a loss, before the search is counted.
PLAIN = {"bic": lambda c: c.bic, "aic": lambda c: c.aic, "held_out": lambda c: -c.held_out}


def verdicts(data: np.ndarray, criterion: str) -> tuple[bool, bool]:
    """Whether `select` reports dependence, and whether the plain criterion would."""
    found = tw.select(data, CANDIDATES, criterion=criterion)
    fitted = [c for c in found.candidates if c.reason in ("", "no better than chance")]
    winners = found.candidates[0], min(fitted, key=PLAIN[criterion])
    return tuple(winner.dependence != "independent" for winner in winners)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    marginals = [tw.VonMises(1.0, 2.0), tw.WrappedCauchy(-2.0, 0.6), tw.LogNormal(0.0, 0.6)]
    for seed, (size, phi, count) in enumerate(CASES):
        model = tw.TWCM(tw.TWCC.from_phi([phi, phi]), marginals)
        samples = np.asarray(model.sample(jax.random.key(seed), (count, size)))
        rates = [np.mean([verdicts(data, name) for data in samples], 0) for name in PLAIN]
        shown = (
            f"{name} {a:.1%} (plain {b:.1%})" for name, (a, b) in zip(PLAIN, rates, strict=True)
        )
        print(f"{count} data sets of {size} rows, phi = {phi}: {', '.join(shown)}", flush=True)


if __name__ == "__main__":
    main()
