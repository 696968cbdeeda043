"""The parts of the equalized test: its transformation and its draw."""
