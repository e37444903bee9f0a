"""The simulation study behind ``jaxcnd study``."""

from jaxcnd._study import figures, report
from jaxcnd._study.experiments import Settings, run_all

__all__ = ["Settings", "figures", "report", "run_all"]
