"""The sine-skewed copula."""
