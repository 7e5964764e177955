"""Joint models built from a copula and marginals."""
