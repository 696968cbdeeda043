"""What every analysis runs on: cells, operators, the compiled reading, tests and the kernel."""
