"""Pictures of a fitted model over its data. Each function returns a matplotlib `Figure`."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("plots need matplotlib: install it, or twcm_jax's plot extra") from error

from twcm_jax.plot._figures import conditionals, goodness, pairs, ramachandran, roses, summary

__all__ = ["conditionals", "goodness", "pairs", "ramachandran", "roses", "summary"]
