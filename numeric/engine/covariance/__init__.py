"""The covariance of the cell means: its products, its inverse and their derivatives."""
