"""The public functions. They take what users have, check it, and call the layers below."""
