"""The `mfris` command: parsing and printing only."""
