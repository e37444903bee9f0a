"""The test of two proportions, with its interval, power and sample size."""
