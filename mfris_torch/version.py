"""The package version, recorded in every file that the package writes."""

__version__ = "0.3.0"
