"""The survey models: from raw tows to indices that allow for imperfect detection.

The names in `__all__` are the public interface. docs/surveys.md is the guide.
"""

import importlib
from typing import Any

from maunderderiso.surveys.checks import cross_validate, goodness_of_fit
from maunderderiso.surveys.examples import example
from maunderderiso.surveys.mixture import n_mixture
from maunderderiso.surveys.patches import dynamic_occupancy, occupancy
from maunderderiso.surveys.regional import regional_abundance
from maunderderiso.surveys.terms import compare, select

__all__ = [
    "compare",
    "cross_validate",
    "dynamic_occupancy",
    "example",
    "goodness_of_fit",
    "n_mixture",
    "occupancy",
    "plots",
    "regional_abundance",
    "select",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # they are output, which depends on this package
        return importlib.import_module("maunderderiso.output.surveys_plots")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
