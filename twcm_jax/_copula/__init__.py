"""Copulas on the torus."""
