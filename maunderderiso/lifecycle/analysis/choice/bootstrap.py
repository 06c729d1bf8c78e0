"""A parametric bootstrap of the whole selection."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.scenarios.impact import change_for
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import scenarios_of
from maunderderiso.lifecycle.analysis.scenarios.simulate import studies_from
from maunderderiso.lifecycle.analysis.search.searcher import Searcher
from maunderderiso.lifecycle.analysis.search.select import Rules, run_selection
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.estimates import exponential
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fit, require_fit
from maunderderiso.lifecycle.fitted.solved import History
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.models import bare
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.study.contents import TABLES
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.scenarios import scenario_label
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.reporting.repeats import FOR_A_TEST, too_few

BEST, NO_EFFECTS = "best model", "no effects"


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Summarised):
    """What the search finds when it is repeated on simulated studies.

    Attributes:
        effects: By candidate: whether it is in_best; the share of repeats in which it was chosen;
            and chosen_by_chance, the share when the truth has no effects.
        impacts: By impact scenario, year and stage: the best model's ratio, the 95% percentile
            interval over the repeats' own best models, and how many repeats that rests on. With
            under 20, the interval is NaN. It is empty for several populations.
        repeats: Each repeat's truth, density and effects, or the reason that it failed.
        failures: How many repeats failed. They are in no share and no interval.
        false_selection_rate: The share of no-effect repeats that chose any effect; NaN if none
            was run.
    """

    study: Study
    effects: pd.DataFrame
    impacts: pd.DataFrame
    repeats: pd.DataFrame
    failures: int
    false_selection_rate: float

    @property
    def problems(self) -> list[str]:
        """Which shares and intervals rest on too few repeats, or are left out."""
        worked = (self.repeats["failure"] == "").groupby(self.repeats["truth"]).sum()
        found = too_few(worked[BEST], "successful repeats", "the shares and the 95% intervals")
        for name, behind in self.impacts.groupby("scenario")["repeats"].min().items():
            if behind < worked[BEST]:
                found += too_few(behind, "successful refits", f"the interval of '{name}'")
        found += [
            "Impacts are left out, since each repeat draws new populations, whose effects are not "
            "those of the real ones. Use `average` for impacts that allow for the choice of model."
        ] * bool(self.study.populations)
        if NO_EFFECTS in worked:
            what = "successful repeats with no effects"
            found += too_few(worked[NO_EFFECTS], what, "the rate of false selection", FOR_A_TEST)
        return found

    def _parts(self) -> list[Part]:
        counts = self.repeats["truth"].value_counts()
        lines = [
            f"Bootstrap of the selection for {self.study.name}",
            f"{counts.get(BEST, 0)} repeats from the best model and {counts.get(NO_EFFECTS, 0)} "
            f"with no effects; {self.failures} failed.",
        ]
        null = self.repeats[(self.repeats["truth"] == NO_EFFECTS) & (self.repeats["failure"] == "")]
        if len(null):
            lines.append(
                "With no true effects, the search still chose some in "
                f"{self.false_selection_rate:.0%} "
                f"of repeats, and {null['chosen'].mean():.1f} on average."
            )
        table = self.effects.sort_values("chosen", ascending=False, kind="stable")
        shown = table.dropna(axis=1, how="all").round(3).reset_index()
        return ["\n".join(lines), self.problems, shown]


class _Repeat(NamedTuple):
    """`history` is a draw of the real population's history, if impacts are wanted."""

    study: Study
    rules: Rules
    device: str | None
    history: History | None


def _identity(repeat: _Repeat) -> bytes:
    arguments = contents_of(repeat.study).arguments()
    settings = {name: value for name, value in arguments.items() if name not in TABLES}
    history = b"" if repeat.history is None else b"".join(a.tobytes() for a in repeat.history)
    words = repr((settings, repeat.rules, list(contents_of(repeat.study).design.effects.values())))
    return prepare(repeat.study).digest + words.encode() + history


def _search_again(repeat: _Repeat) -> Record:
    study, rules = repeat.study, repeat.rules
    try:
        resources = Resources(repeat.device, threads=1, progress=False)
        with resources.bar(None, "") as bar:
            searcher = Searcher(study, Fitter(study, resources), rules.max_steepness, bar)
            best = run_selection(searcher, rules, screened=False).best
    except StudyError as error:
        return {"failure": str(error)}
    if not best.converged:
        return {"failure": best.problems[0]}
    found = {
        "failure": "",
        "density": scenario_label(best.model.density, Processes.of(best.model)),
        "effects": list(best.effects),
    }
    return found | {"impacts": {} if repeat.history is None else _impacts(best, repeat.history)}


def _impacts(best: Fit, history: History) -> dict[str, list[float]]:
    """Each scenario's log ratios for the real history, under this fit's model and estimates.

    A scenario whose refit fails is left out, and shows in the count of repeats behind its interval.
    """
    found = {}
    for name, scenario in scenarios_of(best.study).items():
        try:
            change = change_for(best, scenario)
        except StudyError:
            continue
        if change is None:
            found[name] = [0.0] * len(best.study.years) * len(best.study.stages)
        elif change.fit.converged:
            # An emptied stage has a ratio of zero, which this keeps without −∞.
            ratios = np.maximum(change.replay.log_ratios(history), -1e4)
            found |= {name: ratios.tolist()} if np.isfinite(ratios).all() else {}
    return found


def _history(best: Fit, random: np.random.Generator) -> History | None:
    return None if best.study.populations else estimates_of(best).drawn(random, 1).draw(0)


def _without_effects(best: Fit, device: str | None) -> Fit:
    """The best model's density forms, with only what the study itself forces."""
    return require_fit(
        fit(
            best.study,
            bare(best.model),
            device=device,
        ),
        "bootstrap's null",
        converged=True,
        several=True,
    )


def bootstrap(
    selection: Selection,
    repeats: int = 200,
    *,
    null_repeats: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Bootstrap:
    """Repeat a selection, with its own method and thresholds, on simulated studies.

    Args:
        selection: What `select` returned.
        repeats: How many studies to simulate from the best model.
        null_repeats: How many to simulate with no effects. By default, as many again.
        seed: The same seed gives the same repeats, wherever they run.
        progress, device, threads, client, checkpoint: As for `fit_many`.
    """
    if not isinstance(selection, Selection):
        raise StudyError(f"bootstrap: give what select returns, not {type(selection).__name__}.")
    best, rules = (
        require_fit(selection.best, "bootstrap", converged=True, several=True),
        Rules(**selection.settings),
    )
    repeats = count(repeats, "repeats")
    nulls = repeats if null_repeats is None else count(null_repeats, "null_repeats", 0)
    resources = Resources(device, None, threads, client, checkpoint, progress).following(
        best.device
    )
    device = resources.device
    fitter = Fitter(best.study, resources)
    null = _without_effects(best, fitter.local_device.platform) if nulls else None
    work = [
        _Repeat(study, rules, device, _history(best, generator(seed, 5, number)))
        for number, study in enumerate(studies_from(best, repeats, seed, stream=3))
    ]
    if null:
        work += [_Repeat(s, rules, device, None) for s in studies_from(null, nulls, seed, stream=4)]
    results = []
    with resources.bar(len(work), "Bootstrapping", "searches") as bar:
        for result in fitter.map(_search_again, work, _identity):
            results.append(result)
            bar.update()
    return _summarise(best, set(null.effects if null else ()), results, repeats)


def _summarise(best: Fit, forced: set[str], results: list[Record], repeats: int) -> Bootstrap:
    names = best.study.candidates["name"].tolist()
    rows = [
        (
            BEST if number < repeats else NO_EFFECTS,
            r.get("density", ""),
            " ".join(r.get("effects", ())),
            len(set(r.get("effects", ())) - forced),
            r["failure"],
        )
        for number, r in enumerate(results)
    ]
    table = pd.DataFrame(rows, columns=["truth", "density", "effects", "chosen", "failure"])
    real, null = (
        [r for r in part if not r["failure"]] for part in (results[:repeats], results[repeats:])
    )
    if not real:
        raise StudyError(f"bootstrap: every repeat failed. The first: {results[0]['failure']}")

    def shares(part: list[Record]) -> list[float]:
        return [
            sum(name in r["effects"] for r in part) / len(part) if part else np.nan
            for name in names
        ]

    columns = {
        "in_best": [name in best.effects for name in names],
        "chosen": shares(real),
        "chosen_by_chance": shares(null),
    }
    effects = pd.DataFrame(columns, pd.Index(names, name="effect"))
    rate = float(np.mean([bool(set(r["effects"]) - forced) for r in null])) if null else np.nan
    failures = int((table["failure"] != "").sum())
    return Bootstrap(best.study, effects, _impact_table(best, real), table, failures, rate)


def _impact_table(best: Fit, real: list[Record]) -> pd.DataFrame:
    if best.study.populations:
        return pd.DataFrame(
            columns=["year", "stage", "scenario", "ratio", "lower", "upper", "repeats"]
        )
    states, impacts = best.abundance, []
    own = _impacts(best, estimates_of(best).fitted)
    for name in scenarios_of(best.study):
        draws = np.array([r["impacts"][name] for r in real if name in r["impacts"]])
        lower, upper = (
            exponential(np.quantile(draws, [0.025, 0.975], axis=0))
            if len(draws) >= FOR_A_TEST
            else (np.nan, np.nan)
        )
        ratio = exponential(np.array(own.get(name, np.nan)))
        impacts.append(
            states[["year", "stage"]].assign(
                scenario=name, ratio=ratio, lower=lower, upper=upper, repeats=len(draws)
            )
        )
    return pd.concat(impacts, ignore_index=True)
