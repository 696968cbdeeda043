"""What every analysis runs on: cells, projections, the compiled backend, tests and the kernel."""
