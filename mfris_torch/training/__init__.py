"""Labels, recipes, losses and the Lightning run."""
