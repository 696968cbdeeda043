"""The mixed-model equations, and REML on them."""
