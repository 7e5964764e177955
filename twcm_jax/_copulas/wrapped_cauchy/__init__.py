"""The wrapped Cauchy copula, for two, three or more variables."""
