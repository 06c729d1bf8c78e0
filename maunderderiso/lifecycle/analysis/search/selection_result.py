"""The result of a covariate search."""

import copy
from collections.abc import Callable
from typing import Any

import pandas as pd

from maunderderiso.lifecycle.fitted.fit import Fit, described, fit_from_record, fit_record
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.study import Study, study_from_record, study_record
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Result

# Some saved searches do not list the notes that may have changed their answer. These words, which
# those releases wrote, mark them.
_ONCE_DISTORTING = ("can distort", "density form", "may have been pruned", "more than one optimum")


class Selection(Result):
    """What `select` found. Every table is a fresh copy."""

    _KIND = "selection"

    def __init__(
        self,
        best: Fit,
        alternative: Fit,
        tables: dict[str, pd.DataFrame],
        details: dict[str, Any],
        screen: Callable[[], pd.DataFrame] | None = None,
    ) -> None:
        self._best, self._alternative = best, alternative
        self._found, self._details, self._screen = tables, details, screen

    @property
    def study(self) -> Study:
        return self._best.study

    @property
    def best(self) -> Fit:
        """The lowest admissible AICc, less any effects that the final check dropped."""
        return self._best

    @property
    def alternative(self) -> Fit:
        """The fewest parameters close to the lowest AICc, after the same check."""
        return self._alternative

    @property
    def density(self) -> pd.DataFrame:
        """The density screen: each stage's form, k, loglik, aicc, weight, and the verdict."""
        if self._screen:
            self._found["density"], self._screen = self._screen(), None
        return self._found["density"].copy()

    @property
    def models(self) -> pd.DataFrame:
        """Every model fitted in the search, with the reason if it was excluded."""
        return self._found["models"].copy()

    @property
    def steps(self) -> pd.DataFrame:
        """Each step's best AICc values, the effects it retained, and why the search stopped."""
        return self._found["steps"].copy()

    @property
    def weights(self) -> pd.DataFrame:
        """Each candidate's summed Akaike weight, by scenario and step."""
        return self._found["weights"].copy()

    @property
    def pruning(self) -> pd.DataFrame:
        """By scenario, how many models an exhaustive search fitted and pruned; else empty."""
        return self._found["pruning"].copy()

    @property
    def scenarios(self) -> dict[str, dict[str, str]]:
        """The density forms of each scenario that was searched."""
        return copy.deepcopy(self._details["scenarios"])

    @property
    def autocorrelated(self) -> dict[str, list[str]]:
        """By scenario, the stages that the search gave memory."""
        return {name: list(processes_in(self, name).autocorrelated) for name in self.scenarios}

    @property
    def drifting(self) -> dict[str, list[str]]:
        """By scenario, the stages that the search gave drift."""
        return {name: list(processes_in(self, name).drifting) for name in self.scenarios}

    @property
    def synchronous(self) -> dict[str, list[str]]:
        """By scenario, the stages whose errors the populations partly share."""
        return {name: list(processes_in(self, name).synchronous) for name in self.scenarios}

    @property
    def settings(self) -> dict[str, Any]:
        """The method and thresholds of the search."""
        return dict(self._details["settings"])

    @property
    def notes(self) -> list[str]:
        """What the final check dropped, and anything that limits trust in the search."""
        return list(self._details["notes"])

    @property
    def lost(self) -> str:
        """A warning if models that might have won did not converge; otherwise an empty string."""
        return str(self._details.get("lost", ""))

    def _record(self) -> Record:
        return {
            "study": study_record(self.study),
            "best": fit_record(self._best),
            "alternative": fit_record(self._alternative),
            "tables": self._found | {"density": self.density},
            "details": self._details,
        }

    @classmethod
    def _from_record(cls, record: Record) -> "Selection":
        study = study_from_record(record["study"])
        best, alternative = (
            fit_from_record(study, record[name], record["software"])
            for name in ("best", "alternative")
        )
        details = record["details"]
        if "distorting" not in details:
            marked = [n for n in details["notes"] if any(words in n for words in _ONCE_DISTORTING)]
            details = details | {"distorting": marked}
        return cls(best, alternative, record["tables"], details)

    def _parts(self) -> list[Part]:
        models, density = self._found["models"], self._found["density"]
        screened = density.get("converged", pd.Series([], dtype=bool))
        parts: list[Part] = [
            self.lost,
            f"{self.settings['method'].capitalize()} selection for {self.study.name}\n"
            f"Scenarios: {', '.join(self._details['scenarios'])}\n"
            + f"Density forms screened: {len(screened):,}, of which {(~screened).sum():,} did not "
            "converge\n" * (not self._screen) + f"Models fitted: {len(models):,}, of which "
            f"{models['admissible'].sum():,} are admissible "
            f"and {(~models['converged']).sum():,} did not converge",
        ]
        for title, fit in (("Best", self._best), ("Alternative", self._alternative)):
            parts.append(
                f"{title} model{'' if fit.converged else ' (NOT CONVERGED)'}: "
                f"K {fit.k}, loglik {fit.loglik:.4f}, AICc {fit.aicc:.3f}\n"
                f"{described(fit)}"
            )
        return [*parts, [note for note in self.notes if note != self.lost], list(self.study.notes)]


def processes_in(selection: Selection, scenario: str) -> Processes:
    chosen = (selection._details.get(key, {}).get(scenario, ()) for key in Processes._fields)
    return Processes(*map(tuple, chosen))


def distorting_notes(selection: Selection) -> list[str]:
    return list(selection._details["distorting"])
