"""The parts of the calibrated test: the law of its mean squares, its rule, and its worst case."""
