"""Learn p(φ, ψ, ω | residue, next residue) with Flax and optax, then fold a chain through it.

Run it as `python examples/protein_network.py`, after `pip install ".[flax]"`.
"""

import argparse
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import twcm_jax as tw

RESIDUES = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL".split()  # noqa: SIM905
# Whole structures are held out, because copies of a chain are nearly identical. For the same reason
# the two glutamate receptors share a fold, and so do the two HIV proteases.
FOLDS = [
    ("3HSY", "3O21"),
    ("19HC", "5PTI", "1EJG"),
    ("1A28", "1UBI", "1A8O"),
    ("1HVR", "4E43", "4ZHL", "4CUP"),
]
# Components start at the textbook conformations (φ, ψ, ω), in degrees.
BASINS = {
    "right-handed helix": (-63, -42, 180),
    "strand": (-120, 135, 180),
    "polyproline": (-65, 145, 180),
    "turn": (-90, 0, 180),
    "left-handed helix": (70, 20, 180),
    "cis peptide": (-90, 150, 0),
}
WEIGHT_DECAYS = (0.3, 1.0, 3.0)

# The bonds N-Cα, Cα-C and C-N in ångströms, and the bond angle at the end of each.
LENGTHS = np.array([1.458, 1.525, 1.329], np.float32)
BENDS = np.deg2rad(np.array([111.2, 116.2, 121.7], np.float32))


class Residues(NamedTuple):
    pairs: np.ndarray  # (n, 2): each residue's type, and that of the next
    angles: np.ndarray  # (n, 3)
    structure: np.ndarray
    fold: np.ndarray


def load() -> Residues:
    data = tw.load_dataset("protein", by="pdb,resname,next_resname")
    labels = np.array(data.groups)[data.group_index]
    # Modified residues share one more type.
    types = {name: i for i, name in enumerate(RESIDUES)}
    pairs = np.array([[types.get(name, len(types)) for name in row] for row in labels[:, 1:]])
    folds = {pdb: i for i, fold in enumerate(FOLDS) for pdb in fold}
    fold = np.array([folds[pdb] for pdb in labels[:, 0]])
    return Residues(pairs, data.values.astype(np.float32), labels[:, 0], fold)


class Network(nn.Module):
    head: tw.Head

    @nn.compact
    def __call__(self, pairs: Array) -> Array:
        own, following = (nn.Embed(len(RESIDUES) + 1, 8)(pairs[..., i]) for i in range(2))
        hidden = nn.gelu(nn.Dense(32)(jnp.concatenate([own, following], axis=-1)))
        # Zero weights start every position at the head's start.
        return nn.Dense(self.head.size, kernel_init=nn.initializers.zeros)(hidden)


def make_head(dependence: str, components: int) -> tw.Head:
    """Von Mises marginals. In the copula ψ is the hub, and falls as φ rises, as in a helix."""
    starts = np.deg2rad(list(BASINS.values())[:components]).astype(np.float32)
    return tw.Head(
        [tw.VonMises(locations, 8.0) for locations in starts.T],
        num_components=components,
        dependence=dependence,
        hub=1,
        signs=(1, -1, 1) if dependence == "rotated" else None,
    )


@partial(jax.jit, static_argnames=("network", "steps"))
def train(
    network: Network, key: Array, data: Any, training: Array, decay: float, steps: int
) -> tuple[Any, Array]:
    """AdamW on the rows in `training`. Gives the weights, and then every row's log-density."""
    pairs, angles = data
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(
            optax.cosine_decay_schedule(0.02, steps),
            weight_decay=decay,
            # The biases are free, so decay pulls every residue towards the pooled distribution.
            mask=partial(jax.tree.map, lambda leaf: leaf.ndim > 1),
        ),
    )

    def log_prob(weights: Any, rows: Any) -> Array:
        return network.head(network.apply(weights, pairs[rows])).log_prob(angles[rows])

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        weights, moments = state
        gradient = jax.grad(lambda weights: -log_prob(weights, rows).mean())(weights)
        updates, moments = optimizer.update(gradient, moments, weights)
        return (optax.apply_updates(weights, updates), moments), None

    start_key, key = jax.random.split(key)
    weights = network.init(start_key, pairs[:1])
    batches = jax.random.choice(key, len(pairs), (steps, 64), p=training / training.sum())
    (weights, _), _ = lax.scan(step, (weights, optimizer.init(weights)), batches)
    return weights, log_prob(weights, slice(None))


def cross_validate(
    network: Network, residues: Residues, key: Array, steps: int
) -> tuple[np.ndarray, list[Any]]:
    """Each residue's log-density under a network that never saw its fold, and those networks.

    Two folds train, and a third picks the weight decay.
    """
    held_out, chosen = np.zeros(len(residues.fold)), []
    for fold in range(len(FOLDS)):
        testing, validating = (residues.fold == (fold + i) % len(FOLDS) for i in range(2))
        training = ~(testing | validating)
        runs = [train(network, key, residues[:2], training, d, steps) for d in WEIGHT_DECAYS]
        runs = jax.device_get(runs)
        weights, values = runs[np.argmax([values[validating].mean() for _, values in runs])]
        held_out[testing] = values[testing]
        chosen.append(weights)
    return held_out, chosen


def backbone(angles: Array) -> Array:
    """The atoms N, Cα and C of each residue, of shape (n, 3, 3), from its (φ, ψ, ω)."""

    def turn(angle: Array, i: int, j: int) -> Array:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.eye(3, dtype=cos.dtype).at[(i, i, j, j), (i, j, i, j)].set([cos, -sin, sin, cos])

    def bond(state: tuple[Array, Array], geometry: Any) -> tuple[Any, Array]:
        # The frame's first axis runs along the bond. Twist about it, then bend to the next bond.
        (atom, frame), (length, twist, bend) = state, geometry
        turned = jnp.linalg.multi_dot(
            [frame, turn(twist, 1, 2), turn(np.pi - bend, 0, 1)], precision="highest"
        )
        return (atom + length * frame[:, 0], turned), atom

    geometry = (np.tile(LENGTHS, len(angles)), angles.ravel(), np.tile(BENDS, len(angles)))
    start = (jnp.zeros(3, angles.dtype), jnp.eye(3, dtype=angles.dtype))
    return lax.scan(bond, start, geometry)[1].reshape(-1, 3, 3)


def end_to_end(angles: Array) -> Array:
    alphas = backbone(angles)[:, 1]
    return jnp.linalg.norm(alphas[-1] - alphas[0])


@partial(jax.jit, static_argnames=("head", "steps"))
def steer(head: tw.Head, outputs: Array, key: Array, target: float, steps: int) -> tuple[Any, ...]:
    """Nudge each position's outputs until the chain's ends tend to lie `target` ångströms apart.

    The network's own log-density keeps the angles plausible. The gradient runs from the atoms,
    through the drawn angles, to the components' parameters. The mixture's weights stay as the
    network gave them, because their gradient is noisy where components barely overlap. Gives the
    loss, the distances and the first chain's angles at each step, each from fresh draws.
    """
    learned, optimizer = head(outputs), optax.adam(0.01)

    def loss(nudge: Array, key: Array) -> tuple[Array, Any]:
        angles = tw.Mixture(learned.weights, head(outputs + nudge).components).sample(key, 32)
        distances = jax.vmap(end_to_end)(angles)
        misfit, plausibility = (distances - target) ** 2, learned.log_prob(angles).sum(-1)
        return (misfit - plausibility).mean(), (distances, angles[0])

    def step(state: Any, key: Array) -> tuple[Any, Any]:
        nudge, moments = state
        (value, drawn), gradient = jax.value_and_grad(loss, has_aux=True)(nudge, key)
        updates, moments = optimizer.update(gradient, moments)
        return (nudge + updates, moments), (value, *drawn)

    nudge = jnp.zeros_like(outputs)
    return lax.scan(step, (nudge, optimizer.init(nudge)), jax.random.split(key, steps))[1]


def report(residues: Residues, baseline: np.ndarray, twcm: np.ndarray) -> None:
    print(f"{'held-out log-density':<21}{'residues':>9}{'von Mises':>11}{'TWCM':>8}{'gain':>8}")
    groups = {" ".join(names): residues.fold == i for i, names in enumerate(FOLDS)}
    for name, rows in (groups | {"all": residues.fold >= 0}).items():
        a, b = baseline[rows].mean(), twcm[rows].mean()
        print(f"{name:<21}{rows.sum():>9}{a:>11.3f}{b:>8.3f}{b - a:>+8.3f}")
    gains = [(twcm - baseline)[residues.structure == pdb].mean() for pdb in sum(FOLDS, ())]
    print(f"TWCM is ahead on {sum(gain > 0 for gain in gains)} of {len(gains)} structures")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--components", type=int, default=6, choices=range(1, len(BASINS) + 1))
    parser.add_argument("--steps", type=int, default=600, help="for each training run")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    train_key, draw_key = jax.random.split(jax.random.key(options.seed))

    residues = load()
    baseline, network = (
        Network(make_head(dependence, options.components))
        for dependence in ("independent", "rotated")
    )
    baseline_values, _ = cross_validate(baseline, residues, train_key, options.steps)
    values, weights = cross_validate(network, residues, train_key, options.steps)
    report(residues, baseline_values, values)

    # The start of ubiquitin, from the network that held it out.
    chain = np.flatnonzero(residues.structure == "1UBI")[:16]
    outputs = jax.jit(network.apply)(weights[residues.fold[chain[0]]], residues.pairs[chain])
    target = float(jax.jit(end_to_end)(residues.angles[chain]))
    losses, distances, angles = jax.device_get(steer(network.head, outputs, draw_key, target, 150))
    print(f"\nSteering {len(chain)} residues of ubiquitin, whose ends are {target:.1f} Å apart")
    for name, steps in (("first", slice(5)), ("last", slice(-5, None))):
        mean, deviation = distances[steps].mean(), distances[steps].std()
        print(f"{name} 5 steps: loss {losses[steps].mean():.1f}, {mean:.1f} ± {deviation:.1f} Å")
    print("\nA generated backbone: φ, ψ and ω in degrees, and Cα in ångströms")
    alphas = np.asarray(jax.jit(backbone)(angles[-1]))[:, 1]
    for kind, row, alpha in zip(residues.pairs[chain, 0], angles[-1], alphas, strict=True):
        print(RESIDUES[kind], *(f"{value:7.1f}" for value in (*np.rad2deg(row), *alpha)))


if __name__ == "__main__":
    main()
