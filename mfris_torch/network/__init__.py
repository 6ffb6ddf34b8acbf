"""The mode predictor: its features, its layers and its checkpoints."""
