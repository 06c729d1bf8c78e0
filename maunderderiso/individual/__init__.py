"""Smith's (2022) individual-based model of delta smelt.

The names in `__all__` are the public interface. docs/individual.md is the guide.
"""

import importlib
from typing import Any

from maunderderiso.individual.bridge import survey
from maunderderiso.individual.calibration import calibrate
from maunderderiso.individual.environment import Environment
from maunderderiso.individual.examples import example_environment
from maunderderiso.individual.experiments import compare, sensitivity
from maunderderiso.individual.parameters import Parameters
from maunderderiso.individual.published import read_environment
from maunderderiso.individual.simulation import simulate

__all__ = [
    "Environment",
    "Parameters",
    "calibrate",
    "compare",
    "example_environment",
    "plots",
    "read_environment",
    "sensitivity",
    "simulate",
    "survey",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # they are output, which depends on this package
        return importlib.import_module("maunderderiso.output.individual_plots")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
