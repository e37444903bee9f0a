"""Guarantees of whole algorithms: DP-SGD, and dp_accounting's events."""
