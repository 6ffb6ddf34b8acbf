"""Choosing modes: starts, scouting, and rounds of revision."""
