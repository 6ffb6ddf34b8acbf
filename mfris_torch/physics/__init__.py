"""Channels, rates, energy, uncertainty and feasibility, in batched torch."""
