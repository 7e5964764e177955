"""Training any model with optax, in minibatches."""
