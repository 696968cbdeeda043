"""Before the experiment: power, sample size and simulation."""
