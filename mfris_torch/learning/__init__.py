"""The mode predictor: features, network, labels, training and checkpoints."""
