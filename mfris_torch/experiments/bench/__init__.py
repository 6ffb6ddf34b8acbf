"""Measuring quality, speed, scaling and memory, on channels that training never draws."""
