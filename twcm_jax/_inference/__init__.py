"""Standard errors, the bootstrap and goodness of fit."""
