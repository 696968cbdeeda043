"""A design given as matrices: its input, the model that they show, and its exact columns."""
