"""The package's models as NumPyro distributions, and a Bayesian fit in one call."""

from twcm_jax.numpyro._adapter import as_distribution
from twcm_jax.numpyro._fit import fit_bayes
from twcm_jax.numpyro._model import BayesModel
from twcm_jax.numpyro._named import (
    TWCC,
    TWCM,
    Cardioid,
    KatoJones,
    Mixture,
    Uniform,
    VonMises,
    WrappedCauchy,
)
from twcm_jax.numpyro._result import BayesResult

__all__ = [
    "TWCC",
    "TWCM",
    "BayesModel",
    "BayesResult",
    "Cardioid",
    "KatoJones",
    "Mixture",
    "Uniform",
    "VonMises",
    "WrappedCauchy",
    "as_distribution",
    "fit_bayes",
]
