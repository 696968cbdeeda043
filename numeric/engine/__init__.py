"""What every analysis runs on: cells, projections, the compiled reading, tests and the kernel."""
