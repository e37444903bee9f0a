"""The numerical work behind ``gaussian_mu`` and ``renyi``."""
