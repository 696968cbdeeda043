"""What is to be analysed: a formula, its terms, a layout, and the two together as a design."""
