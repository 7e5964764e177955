"""Output layers for networks, tied to no framework."""
