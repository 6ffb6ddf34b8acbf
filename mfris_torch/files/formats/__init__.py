"""One reader for each file format. Shapes are read first, and no code is run."""
