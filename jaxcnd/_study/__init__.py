"""The simulation study behind ``jaxcnd study``."""
