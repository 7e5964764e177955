"""Marginal families, one to a file. Importing a family registers its name."""

from twcm_jax._marginals import (  # noqa: F401
    cardioid,
    gamma,
    kato_jones,
    nonparametric,
    normal,
    uniform,
    von_mises,
    weibull,
    wrapped_cauchy,
)
