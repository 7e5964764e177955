"""A hierarchical model of helical backbone angles that pools the kinds of residue.

Five small proteins give each kind only a handful of rows, too few to fit alone. Here each has its
own mean angles and concentrations, drawn from common distributions whose widths are learnt. The
other seven structures are held out. Run it as `python examples/hierarchical.py`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, log_likelihood

import twcm_jax as tw
import twcm_jax.numpyro as tn

TRAINING = ("5PTI", "1EJG", "1UBI", "1A8O", "4CUP")


def model(kind: Array, num_kinds: int, pooled: tw.TWCM, angles: Array | None = None) -> None:
    """`pooled`, one fit to all the rows, gives the hub, the signs and a centre for the angles."""

    def varying(name: str, centre: Array, breadth: float, width: float) -> Array:
        """A value for each kind and angle. Drawing standard offsets avoids a funnel."""
        mean = numpyro.sample(f"{name}_mean", dist.Normal(centre, breadth).to_event(1))
        spread = numpyro.sample(f"{name}_spread", dist.HalfNormal(jnp.full(3, width)).to_event(1))
        with numpyro.plate("kinds", num_kinds):
            offset = numpyro.sample(f"{name}_offset", dist.Normal(jnp.zeros(3)).to_event(1))
        return numpyro.deterministic(name, mean[None] + spread[None] * offset)

    # Locations are plain real numbers, which the marginals wrap, so ω may sit on ±π.
    loc = varying("loc", jnp.stack([m.loc for m in pooled.marginals]), 0.5, 0.1)
    kappa = jnp.exp(varying("log_kappa", jnp.full(3, 4.0), 2.0, 0.5))
    z = numpyro.sample("z", dist.Normal(jnp.zeros(2)).to_event(1))
    copula = tw.TWCC.from_unconstrained(z, pooled.copula.hub, signs=pooled.copula.signs)
    marginals = [tn.VonMises(loc[kind, i], kappa[kind, i]) for i in range(3)]
    with numpyro.plate("rows", len(kind)):
        numpyro.sample("angles", tn.TWCM(copula, marginals), obs=angles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="of warm-up, and again of sampling")
    steps = parser.parse_args().steps
    data = tw.load_dataset("helix", by=("pdb", "resname"))
    structure, residue = np.array(data.groups)[data.group_index].T
    names, kind = np.unique(residue, return_inverse=True)
    angles, train = np.asarray(data, np.float32), np.isin(structure, TRAINING)
    pooled = tw.fit(angles[train], "von_mises", dependence="reflected").model

    # From NumPyro's random start, a chain could settle a whole turn away from the data.
    start = tn.init_to_circular_mean({"loc_mean": angles[train]})
    kernel = NUTS(model, init_strategy=start, max_tree_depth=(6, 8))
    mcmc = MCMC(kernel, num_warmup=steps, num_samples=steps, progress_bar=False)

    @jax.jit
    def run(key: Array) -> tuple[dict[str, Array], Array, Array]:
        mcmc.run(key, kind[train], len(names), pooled, angles[train])
        samples = mcmc.get_samples()
        held_out = kind[~train], len(names), pooled, angles[~train]
        scores = log_likelihood(model, samples, *held_out)["angles"]
        scores = jax.nn.logsumexp(scores, 0) - np.log(steps)
        return samples, scores, mcmc.get_extra_fields()["diverging"].sum()

    samples, scores, divergences = jax.device_get(run(jax.random.key(0)))
    r_hat = max(split_gelman_rubin(a[None]).max() for a in samples.values())
    print(f"{train.sum()} rows; largest split R-hat {r_hat:.3f}, {divergences} divergences\n")
    print("residue  rows  mean φ alone  pooled φ  its sd  in held-out rows  (degrees)")
    for k, name in enumerate(names):
        own, other = (np.rad2deg(angles[rows & (kind == k), 0]) for rows in (train, ~train))
        alone, later = (f"{x.mean():.1f}" if len(x) else "-" for x in (own, other))
        phi = np.rad2deg(samples["loc"][:, k, 0])
        print(f"{name:<7}{len(own):>6}{alone:>14}{phi.mean():>10.1f}{phi.std():>8.1f}{later:>18}")
    print(f"\nmean log-density of {len(scores)} held-out rows")
    print(f"  one model for all residues  {pooled.log_prob(angles[~train]).mean():.3f}")
    print(f"  hierarchical                {scores.mean():.3f}")


if __name__ == "__main__":
    main()
