"""The trivariate wrapped Cauchy copula, with circular or linear marginals, in JAX.

The table of contents is ``__init__.pyi``. Its names load on first use, so that ``twcm --help`` and
the file readers start without JAX.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
