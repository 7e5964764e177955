"""Learn p(φ, ψ, ω, χ₁, ..., χ₄ | residue) with Flax and optax, then fold a chain through it.

Run it as `python examples/protein_network.py`, after `pip install ".[flax]"`.
"""

import argparse
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.typing import VariableDict
from jax import Array, lax

import twcm_jax as tw

# Whole structures are held out, since copies of a chain are nearly identical. So are the two HIV
# proteases, which therefore stay on the same side.
HELD_OUT = ("1A28", "5PTI", "1HVR", "4E43")
# The options that `fit_mixture` and `Head` share.
FAMILIES = {
    "independent von Mises": {"marginals": "von_mises", "dependence": "independent"},
    "stereographic t": {"marginals": "stereographic_t"},
}


class Network(nn.Module):
    """From a residue's type to the head's outputs. A real model would read the whole sequence."""

    head: tw.Head
    num_types: int
    # Zero weights start every residue at the head's own start.
    last_init: nn.initializers.Initializer = nn.initializers.zeros

    @nn.compact
    def __call__(self, types: Array) -> Array:
        hidden = nn.gelu(nn.Dense(32)(nn.Embed(self.num_types, 16)(types)))
        return nn.Dense(self.head.size, kernel_init=self.last_init)(hidden)


def fitted_head(key: Array, angles: np.ndarray, components: int, family: dict) -> tw.Head:
    """A head that starts at one mixture, fitted to residues of all types together."""
    pooled = tw.fit_mixture(
        key, angles, num_components=components, **family,
        missing="integrate", prior=4, num_starts=2, max_steps=60,
    )  # fmt: skip
    return tw.Head.from_model(pooled.model)


@partial(jax.jit, static_argnames="network")
def log_density(network: Network, weights: VariableDict, types: Array, angles: Array) -> Array:
    """Of each residue's angles. NaN marks padding, and any angle that the residue does not have."""
    model = network.head(network.apply(weights, types))
    return model.log_prob(angles, observed=~jnp.isnan(angles))


@partial(jax.jit, static_argnames=("network", "steps"))
def train(
    network: Network, key: Array, types: Array, angles: Array, rate: float, decay: float, steps: int
) -> VariableDict:
    """AdamW, on 128 random residues at a time."""
    schedule = optax.cosine_decay_schedule(1.0, steps)
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(
            lambda step: rate * schedule(step),
            weight_decay=decay,
            # The biases are free, so decay pulls every type towards the pooled distribution.
            mask=partial(jax.tree.map, lambda leaf: leaf.ndim > 1),
        ),
    )

    def loss(weights: VariableDict, rows: Array) -> Array:
        return -log_density(network, weights, types[rows], angles[rows]).mean()

    def step(state: tuple, rows: Array) -> tuple[tuple, None]:
        weights, moments = state
        updates, moments = optimizer.update(jax.grad(loss)(weights, rows), moments, weights)
        return (optax.apply_updates(weights, updates), moments), None

    start_key, key = jax.random.split(key)
    weights = network.init(start_key, types[:1])
    batches = jax.random.randint(key, (steps, 128), 0, len(types))
    return lax.scan(step, (weights, optimizer.init(weights)), batches)[0][0]


def end_to_end(angles: Array) -> Array:
    """The distance between the first Cα and the last, in ångströms."""
    alphas = tw.backbone(angles[..., :3])[..., 1, :]
    return jnp.linalg.norm(alphas[..., -1, :] - alphas[..., 0, :], axis=-1)


@partial(jax.jit, static_argnames=("head", "steps"))
def steer(head: tw.Head, outputs: Array, key: Array, target: float, steps: int) -> tuple:
    """Nudge each position's outputs until the chain's ends tend to lie `target` ångströms apart.

    The network's own log-density keeps the angles plausible. The gradient runs from the atoms,
    through the drawn angles, to the components' parameters. The mixture's weights stay as the
    network gave them, because their gradient is noisy where components barely overlap. Gives the
    distances and the first chain's angles at each step, each from fresh draws.
    """
    learned, optimizer = head(outputs), optax.adam(0.01)

    def loss(nudge: Array, key: Array) -> tuple[Array, tuple]:
        angles = tw.Mixture(learned.weights, head(outputs + nudge).components).sample(key, 32)
        distances = end_to_end(angles)
        plausibility = learned.log_prob(angles, observed=np.arange(7) < 3).sum(-1)
        return ((distances - target) ** 2 - plausibility).mean(), (distances, angles[0, :, :3])

    def step(state: tuple, key: Array) -> tuple[tuple, tuple]:
        nudge, moments = state
        gradient, drawn = jax.grad(loss, has_aux=True)(nudge, key)
        updates, moments = optimizer.update(gradient, moments)
        return (nudge + updates, moments), drawn

    nudge = jnp.zeros_like(outputs)
    return lax.scan(step, (nudge, optimizer.init(nudge)), jax.random.split(key, steps))[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--components", type=int, default=8)
    parser.add_argument("--steps", type=int, default=600, help="for each training run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--pdb", help="a file to write the generated backbone to")
    options = parser.parse_args()
    fit_key, train_key, draw_key = jax.random.split(jax.random.key(options.seed), 3)

    chains = tw.load_dataset("side_chains").chains()
    angles = chains.values.astype(np.float32)  # (chains, length, 7)
    names, types = np.unique(chains.resnames, return_inverse=True)
    types, real = types.reshape(angles.shape[:2]), chains.observed.any(-1)
    structures = np.array([label["pdb"] for label in chains.labels])
    held_out = np.isin(structures, HELD_OUT)
    training = real & ~held_out[:, None]

    print(f"Log-density of {real[held_out].sum()} held-out residues, in nats each")
    for name, family in FAMILIES.items():
        head = fitted_head(fit_key, angles[training], options.components, family)
        network = Network(head, len(names))
        weights = train(
            network, train_key, types[training], angles[training], 0.003, 1.0, options.steps
        )
        # Whole padded chains can be scored, since padding adds 0.
        total = log_density(network, weights, types[held_out], angles[held_out]).sum()
        print(f"{name:<23}{total / real[held_out].sum():.3f}")

    # The start of a held-out chain, from the last network.
    piece = np.flatnonzero(structures == "5PTI")[0], slice(16)
    outputs, target = network.apply(weights, types[piece]), float(end_to_end(angles[piece]))
    distances, drawn = jax.device_get(
        steer(head, outputs, draw_key, target, options.steps // 4 + 1)
    )
    print(f"\nSteering 16 residues of 5PTI, whose ends are {target:.1f} Å apart")
    for name, some in (("first", distances[:5]), ("last", distances[-5:])):
        print(f"{name} 5 steps: {some.mean():.1f} ± {some.std():.1f} Å")
    print("\nA generated backbone: φ, ψ and ω in degrees, and Cα in ångströms")
    atoms, resnames = np.asarray(tw.backbone(drawn[-1])), chains.resnames[piece]
    for name, row, alpha in zip(resnames, drawn[-1], atoms[:, 1], strict=True):
        print(name, *(f"{value:7.1f}" for value in (*np.rad2deg(row), *alpha)))
    if options.pdb:
        tw.write_pdb(atoms, options.pdb, resnames=resnames)


if __name__ == "__main__":
    main()
