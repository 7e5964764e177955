"""Copula families, each in one file or folder with its own estimator.

Importing a family registers its name, and its type in saved files.
"""

from twcm_jax._copulas import gaussian, independence  # noqa: F401
from twcm_jax._copulas.sine_skewed import skewed  # noqa: F401
from twcm_jax._copulas.wrapped_cauchy import twcc  # noqa: F401
