"""Fits of time series."""
