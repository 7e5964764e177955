"""The package's models as TensorFlow Probability distributions, on its JAX substrate."""

import warnings

try:
    with warnings.catch_warnings():
        # TFP's own use of deprecated names is nothing that a user can act on.
        warnings.simplefilter("ignore", DeprecationWarning)
        import tensorflow_probability.substrates.jax as _  # noqa: F401
except (ImportError, AttributeError) as error:  # The release asks JAX for names that have gone.
    raise ImportError(
        "twcm_jax.tfp needs tfp-nightly: pip install 'twcm_jax[tfp]'. Uninstall "
        "tensorflow-probability first if you have it, as its release 0.25 fails on this JAX."
    ) from error

from twcm_jax.tfp._distributions import TWCC, TWCM, as_distribution

__all__ = ["TWCC", "TWCM", "as_distribution"]
