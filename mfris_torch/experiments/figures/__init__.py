"""The paper's result figures, and a picture of one design."""
