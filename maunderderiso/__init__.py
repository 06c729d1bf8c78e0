"""Maunder and Deriso's multi-stage state-space life-cycle model.

    import maunderderiso as md

    result = md.select(md.load_study("delta-smelt"))
    md.impact(result.best, remove=["Aent_AB"]).table

The names in `__all__` are the public interface. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from maunderderiso import shadowing  # noqa: F401  (must run before anything imports our siblings)
from maunderderiso.errors import StudyError
from maunderderiso.version import __version__

if TYPE_CHECKING:
    from maunderderiso import entrainment, individual, surveys
    from maunderderiso.analysis.average import average
    from maunderderiso.analysis.bootstrap import bootstrap
    from maunderderiso.analysis.compare import compare
    from maunderderiso.analysis.diagnose import diagnose
    from maunderderiso.analysis.exact import exact_loglik
    from maunderderiso.analysis.impact import Impact, impact
    from maunderderiso.analysis.profile import profile
    from maunderderiso.analysis.project import project
    from maunderderiso.analysis.result import Selection
    from maunderderiso.analysis.select import select
    from maunderderiso.laplace.marginal import marginalize
    from maunderderiso.lifecycle.fit import Fit, fit
    from maunderderiso.lifecycle.many import fit_many, iter_fits
    from maunderderiso.lifecycle.model import Model
    from maunderderiso.lifecycle.simulate import simulate
    from maunderderiso.output import plots
    from maunderderiso.output.results import write_results
    from maunderderiso.output.saved import load, save
    from maunderderiso.study.check import check
    from maunderderiso.study.study import Study
    from maunderderiso.study.study_file import load_study

__all__ = [
    "Fit",
    "Impact",
    "Model",
    "Selection",
    "Study",
    "StudyError",
    "__version__",
    "average",
    "bootstrap",
    "check",
    "compare",
    "diagnose",
    "entrainment",
    "exact_loglik",
    "fit",
    "fit_many",
    "impact",
    "individual",
    "iter_fits",
    "load",
    "load_study",
    "marginalize",
    "plots",
    "profile",
    "project",
    "save",
    "select",
    "simulate",
    "surveys",
    "write_results",
]

# Names are imported on first use, so that `--help` and `init` wait for neither JAX nor matplotlib.
_HOMES = {
    "analysis.average": ("average",),
    "analysis.bootstrap": ("bootstrap",),
    "analysis.diagnose": ("diagnose",),
    "analysis.profile": ("profile",),
    "analysis.project": ("project",),
    "analysis.exact": ("exact_loglik",),
    "lifecycle.simulate": ("simulate",),
    "analysis.compare": ("compare",),
    "analysis.impact": ("Impact", "impact"),
    "analysis.result": ("Selection",),
    "analysis.select": ("select",),
    "laplace.marginal": ("marginalize",),
    "lifecycle.fit": ("Fit", "fit"),
    "lifecycle.many": ("fit_many", "iter_fits"),
    "lifecycle.model": ("Model",),
    "output.plots": ("plots",),
    "entrainment": ("entrainment",),
    "surveys": ("surveys",),
    "individual": ("individual",),
    "output.results": ("write_results",),
    "output.saved": ("load", "save"),
    "study.check": ("check",),
    "study.study": ("Study",),
    "study.study_file": ("load_study",),
}
_MODULES = ("plots", "entrainment", "surveys", "individual")


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            module = importlib.import_module(f"{__name__}.{home}")
            globals()[name] = module if name in _MODULES else getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
