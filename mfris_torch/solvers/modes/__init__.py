"""The search for modes. `search.py` is its whole course; docs/architecture.md maps the files."""
