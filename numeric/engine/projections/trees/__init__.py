"""The determinant behind the law of a quadratic form, where the columns that make it nest."""
