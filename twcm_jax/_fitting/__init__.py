"""Estimation, uncertainty and model choice."""
