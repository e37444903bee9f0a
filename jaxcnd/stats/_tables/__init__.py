"""Monte Carlo tests for tables of noisy counts."""
