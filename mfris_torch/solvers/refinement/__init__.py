"""Refining F and v together while the modes stay fixed."""
