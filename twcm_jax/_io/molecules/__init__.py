"""Torsion angles from structures and trajectories."""
