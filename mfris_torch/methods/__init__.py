"""The methods of `solve`: one file each, and one record in `registry`."""
