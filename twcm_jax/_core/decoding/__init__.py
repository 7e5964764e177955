"""Modes, tempered draws, entropies and divergences, for any distribution."""
