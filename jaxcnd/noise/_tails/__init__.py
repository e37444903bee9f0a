"""The lower tails from which every method of a noise is built."""
