"""The two symbolic backends of the forms, balanced and exact, and the arithmetic under them."""
