"""The network of examples/protein_network.py with different heads, on held-out structures.

Name the start to study, "fitted" or "default", or neither for both.
"""

import sys
from typing import NamedTuple

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from flax.typing import VariableDict

import twcm_jax as tw
from examples.protein_network import FAMILIES, Network, fitted_head, train
from studies.data import find

SEEDS = range(5)
RATES = (0.01, 0.03)
STEPS = 800
# A component is alive if it explains this share of the rows.
ALIVE = 0.005


class Residues(NamedTuple):
    types: np.ndarray
    angles: np.ndarray

    def where(self, rows: np.ndarray) -> "Residues":
        return Residues(self.types[rows], self.angles[rows])


class Split(NamedTuple):
    training: Residues
    validation: Residues
    held_out: Residues
    num_types: int


def split(names: np.ndarray, angles: np.ndarray, pdb: np.ndarray, held_out: np.ndarray) -> Split:
    """Every fifth of the structures that are not held out chooses the learning rate."""
    kinds, types = np.unique(names, return_inverse=True)
    residues = Residues(types, angles.astype(np.float32))
    validation = np.isin(pdb, np.unique(pdb[~held_out])[::5])
    return Split(*map(residues.where, (~(held_out | validation), validation, held_out)), len(kinds))


def side_chains() -> Split | None:
    if (path := find("top8000_side_chains.csv")) is None:
        return None
    table = pd.read_csv(path, dtype={"pdb": str})
    angles = np.deg2rad(table[["phi", "psi", "chi1", "chi2", "chi3", "chi4"]].to_numpy())
    names, pdb = (table[column].to_numpy(str) for column in ("residue", "pdb"))
    return split(names, angles, pdb, table["held_out"].to_numpy(bool))


def backbones() -> Split:
    data = tw.load_dataset("protein", by="pdb,resname")
    pdb, names = np.array(data.groups)[data.group_index].T
    held_out = np.isin(pdb, ["1A28", "5PTI", "1UBI", "1HVR", "4E43", "4CUP"])
    return split(names, data.values, pdb, held_out)


def score(network: Network, weights: VariableDict, residues: Residues) -> tuple[float, int]:
    """The mean log-density, and the number of components that are alive."""
    models = jax.device_get(network.head(network.apply(weights, np.arange(network.num_types))))
    total, shares = 0.0, 0.0
    for kind in np.unique(residues.types):
        x = residues.angles[residues.types == kind]
        # Blocks of one shape are compiled once. Their padding is NaN, which adds 0.
        x = np.pad(x, ((0, -len(x) % 512), (0, 0)), constant_values=np.nan)
        for block in x.reshape(-1, 512, x.shape[1]):
            model, observed = models[kind], ~np.isnan(block)
            total += float(np.sum(model.log_prob(block, observed)))
            shares += np.asarray(model.responsibilities(block, observed))[observed.any(1)].sum(0)
    return total / len(residues.types), int(np.sum(shares / len(residues.types) > ALIVE))


def report(label: str, networks: list[Network], data: Split, decay: float) -> None:
    """Train a network for each seed, at the rate that is best for the first on validation rows."""

    def run(seed: int, rate: float) -> VariableDict:
        return train(networks[seed], jax.random.key(seed), *data.training, rate, decay, STEPS)

    trials = {rate: run(0, rate) for rate in RATES}
    rate = max(RATES, key=lambda rate: score(networks[0], trials[rate], data.validation))
    trained = [trials[rate], *(run(seed, rate) for seed in SEEDS[1:])]
    scores, alive = zip(
        *(score(*pair, data.held_out) for pair in zip(networks, trained, strict=True)), strict=True
    )
    listed = ", ".join(f"{value:.3f}" for value in scores)
    print(f"| {label} | {np.mean(scores):.3f} | {listed} | {alive} | {rate} |", flush=True)


def from_fits(data: Split) -> None:
    for name, family in FAMILIES.items():
        networks = []
        for seed in SEEDS:
            rows = np.random.default_rng(seed).permutation(data.training.angles)[:8192]
            head = fitted_head(jax.random.key(seed), rows, 16, family)
            networks.append(Network(head, data.num_types))
        report(f"side chains, fitted start, {name}", networks, data, 0.0)


def from_default(data: Split) -> None:
    heads = {
        f"{dependence}, balanced={balanced}": tw.Head(
            "von_mises", num_components=6, dependence=dependence, balanced=balanced
        )
        for balanced in (True, False)
        for dependence in ("independent", "rotated")
    }
    heads["stereographic t"] = tw.Head("stereographic_t", num_components=6)
    for name, head in heads.items():
        network = Network(head, data.num_types, nn.linear.default_kernel_init)
        report(f"backbones, default start, {name}", [network] * len(SEEDS), data, 1.0)


def main(parts: list[str]) -> None:
    print("| Head | Held out | By seed | Alive | Rate |")
    if "fitted" in parts and (data := side_chains()):
        from_fits(data)
    if "default" in parts:
        from_default(backbones())


if __name__ == "__main__":
    main(sys.argv[1:] or ["fitted", "default"])
