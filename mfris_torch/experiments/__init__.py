"""Comparisons, sweeps, figures and benchmarks."""
