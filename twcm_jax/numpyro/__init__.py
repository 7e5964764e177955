"""The package's models as NumPyro distributions, and a Bayesian fit in one call."""

from twcm_jax.numpyro import _reparam  # noqa: F401  (it extends NumPyro's CircularReparam)
from twcm_jax.numpyro._adapter import as_distribution
from twcm_jax.numpyro._bayes_model import BayesModel
from twcm_jax.numpyro._bayes_result import BayesResult
from twcm_jax.numpyro._fit_bayes import fit_bayes
from twcm_jax.numpyro._initialisation import init_to_circular_mean
from twcm_jax.numpyro._named import (
    TWCC,
    TWCM,
    Cardioid,
    KatoJones,
    Mixture,
    StereographicT,
    Uniform,
    VonMises,
    WrappedCauchy,
)

__all__ = [
    "TWCC",
    "TWCM",
    "BayesModel",
    "BayesResult",
    "Cardioid",
    "KatoJones",
    "Mixture",
    "StereographicT",
    "Uniform",
    "VonMises",
    "WrappedCauchy",
    "as_distribution",
    "fit_bayes",
    "init_to_circular_mean",
]
