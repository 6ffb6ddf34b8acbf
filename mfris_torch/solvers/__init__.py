"""Optimizers that use no network."""
