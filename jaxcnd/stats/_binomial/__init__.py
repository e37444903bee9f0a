"""The test of one proportion, with its interval, power and sample size."""
