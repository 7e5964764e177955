"""Copula families, each in one file or folder with its own estimator."""
