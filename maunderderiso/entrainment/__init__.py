"""The entrainment models: a competing-risks life cycle, facility counts, and Deriso's rule.

The names in `__all__` are the public interface. docs/entrainment.md is the guide.
"""

import importlib
from typing import Any

from maunderderiso.entrainment.examples import example
from maunderderiso.entrainment.facilities.fit import facility_counts
from maunderderiso.entrainment.risks.fit import competing_risks
from maunderderiso.entrainment.risks.project import project
from maunderderiso.entrainment.risks.refits import leave_one_out, sensitivity
from maunderderiso.entrainment.risks.select import select
from maunderderiso.entrainment.risks.study import Study
from maunderderiso.entrainment.salvage import flow_limits, salvage_rule
from maunderderiso.entrainment.take import take_limit

__all__ = [
    "Study",
    "competing_risks",
    "example",
    "facility_counts",
    "flow_limits",
    "leave_one_out",
    "plots",
    "project",
    "salvage_rule",
    "select",
    "sensitivity",
    "take_limit",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # they are output, which depends on this package
        return importlib.import_module("maunderderiso.output.entrainment_plots")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
