"""Averaging coefficients, abundances and impacts over models."""

import os
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.choice.compare import compare
from maunderderiso.lifecycle.analysis.scenarios.impact import read_scenario, run_scenario
from maunderderiso.lifecycle.analysis.search.selection_result import Selection, processes_in
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, effect_rows, tables_of, whole_fits
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.models import Model, resolve
from maunderderiso.lifecycle.study.pooling import POPULATION, population_key
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.scenarios import ImpactScenario, scenario_label
from maunderderiso.lifecycle.study.study import Study, at_knots, contents_of
from maunderderiso.lifecycle.study.surveys import ESTIMATE
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.tables import settings
from selection.averaging import averaged, confidence_set
from selection.criteria import akaike_weights


class Average(Summarised):
    """Estimates averaged over models by Akaike weight, with unconditional standard errors.

    Attributes:
        fits: The models that were averaged.
        models: Their density forms, effects, AICc and weights, in the same order.
        notes: Which models were left out, and why.
    """

    def __init__(self, fits: list[Fit], notes: list[str]) -> None:
        self.fits, self.models, self.notes = fits, compare(fits), notes
        self._weights, study = self.models["weight"].to_numpy(), _common_study(fits)
        knots = (contents_of(fits[at].study).design.knots for at in np.argsort(self._weights))
        self._study = at_knots(study, {name: knot for own in knots for name, knot in own.items()})

    @property
    def coefficients(self) -> pd.DataFrame:
        """By effect: the weight of the models that hold it; estimate, se, lower and upper with
        zero for the others; and estimate_if_in and se_if_in over those models alone.

        An effect with an estimated knot is scaled as in the heaviest model that holds it. One
        that groups or populations have their own of has a row for each, as in `fit.parameters`.
        """
        own = [effect_rows(fit) for fit in self.fits]
        rows = {effect: rows for each in own for effect, rows in each.items()}
        for effect in (e for each in own for e, named in each.items() if named != rows[e]):
            raise StudyError(
                f"average: the models pool {effect} in different ways, so its coefficients cannot "
                "be averaged. Their abundances and impacts can be."
            )
        names = [name for effect in self._study.candidates["name"] for name in rows.get(effect, ())]
        tables = [self._in_common_scaling(fit) for fit in self.fits]
        held = np.array([[name in table.index for name in names] for table in tables], bool)
        tables = [table.reindex(names) for table in tables]
        # An effect on its bound, or left without influence by a boundary, counts as exactly zero.
        values = np.nan_to_num(np.array(tables, float).reshape(len(tables), len(names), 2))
        estimate, se = averaged(self._weights, values[..., 0], values[..., 1])
        if_in = [averaged(self._weights * held[:, j], *values[:, j].T) for j in range(len(names))]
        columns = {"weight": self._weights @ held, "estimate": estimate, "se": se}
        columns |= {"lower": estimate - Z95 * se, "upper": estimate + Z95 * se}
        columns |= {
            "estimate_if_in": [pair[0] for pair in if_in],
            "se_if_in": [pair[1] for pair in if_in],
        }
        return pd.DataFrame(columns, pd.Index(names, name="effect"))

    def _in_common_scaling(self, fit: Fit) -> pd.DataFrame:
        factors = contents_of(fit.study).design.rescaling(
            fit.effects, contents_of(self._study).design
        )
        rows = effect_rows(fit).values()
        table = fit.parameters.loc[[name for own in rows for name in own], ["estimate", "se"]]
        return table.mul(np.repeat(factors, np.array([*map(len, rows)], int)), axis=0)

    def _places(self, populations: Sequence[str] = ()) -> pd.DataFrame:
        table = self.fits[0].abundance
        parts = [table[table[POPULATION] == name] for name in populations] or [table]
        return pd.concat(parts, ignore_index=True)[[*population_key(table), "year", "stage"]]

    def _on_log_scale(
        self, places: pd.DataFrame, pairs: Sequence[object], name: str, natural: str
    ) -> pd.DataFrame:
        values, errors = np.moveaxis(np.array(pairs, float), -1, 0)
        empty = (values == -np.inf).any(axis=0)  # a share of zero empties it in every model
        logs, se = averaged(self._weights, np.where(empty, 0.0, values), errors)
        logs[empty] = -np.inf
        columns = dict(zip((natural, "lower", "upper"), with_interval(logs, se), strict=True))
        return places.assign(**{name: logs, f"{name}_se": se}, **columns)

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, log_abundance, log_abundance_se, estimate, lower, upper."""
        pairs = [fit.abundance[["log_abundance", "log_abundance_se"]] for fit in self.fits]
        return self._on_log_scale(self._places(), pairs, "log_abundance", "estimate")

    def impact(
        self,
        remove: Sequence[str] | str = (),
        replace: Mapping[str, object] | pd.DataFrame | None = None,
        *,
        shares: Mapping[str, Mapping[str, object]] | None = None,
        scenario: str | None = None,
    ) -> pd.DataFrame:
        """year, stage, log_ratio, log_ratio_se, ratio, lower, upper, for arguments as to `impact`.

        A model that the scenario does not touch contributes an impact of exactly zero. If the
        scenario lies far outside the data, a further column, note, says so.
        """
        return self._impact(read_scenario(self._study, remove, replace, shares, scenario))

    def _impact(self, asked: ImpactScenario) -> pd.DataFrame:
        places = self._places(asked.populations)
        results = [run_scenario(fit, asked) for fit in self.fits]
        if failed := sum(1 for result in results if result and not result.fit.converged):
            raise StudyError(
                f"impact: with those coefficients fixed, {failed} of the models did not converge."
            )
        none = np.zeros((len(places), 2))
        pairs = [r.table[["log_ratio", "log_ratio_se"]] if r else none for r in results]
        table = self._on_log_scale(places, pairs, "log_ratio", "ratio")
        notes = dict.fromkeys(note for result in results if result for note in result.notes)
        return table.assign(note=" ".join(notes)) if notes else table

    def _parts(self) -> list[Part]:
        shown: Part
        try:
            table = self.coefficients.sort_values("weight", ascending=False, kind="stable")
            shown = table[["weight", "estimate", "se", "lower", "upper"]].reset_index()
        except StudyError as error:
            shown = str(error)
        return [
            f"Average of {len(self.fits)} models of {self.fits[0].study.name}; the "
            f"heaviest has weight {self._weights.max():.2f}",
            shown,
            self.notes,
        ]


def averaged_impact(result: Average, scenario: ImpactScenario) -> pd.DataFrame:
    return result._impact(scenario)


def study_of(result: Average) -> Study:
    return result._study


def average(
    models: Selection | Iterable[Fit],
    *,
    share: float = 0.95,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Average:
    """Average over distinct models: one that was met twice counts once.

    Args:
        models: A selection, whose admissible models are refitted; or fits of one study.
        share: For a selection, use the fewest models that hold this share of the Akaike weight.
        progress, device, threads, client, checkpoint: As for `fit_many`.
    """
    if not 0 < (share := settings.number(share, "share")) <= 1:
        raise StudyError(f"share: give a fraction, such as 0.95, not {share!r}.")
    if not isinstance(models, Selection):
        listed = models.values() if isinstance(models, Mapping) else models
        given = list(listed) if isinstance(listed, Iterable) else [listed]
        compare(given)
        _common_study(given)
        distinct = list({_identity(fit): fit for fit in given}.values())
        return _of(distinct, [fit for fit in distinct if fit.converged], "did not converge")
    study, scenarios = models.study, models.scenarios
    processes = {name: processes_in(models, name) for name in scenarios}
    table = models.models[models.models["admissible"]].sort_values("aicc", kind="stable")
    table["density"] = table["scenario"].map(
        {name: scenario_label(d, processes[name]) for name, d in scenarios.items()}
    )
    table = table.drop_duplicates(["density", "effects"])
    chosen = table.iloc[
        confidence_set(akaike_weights(table["aicc"].tolist(), [True] * len(table)), share)
    ]
    specs = [
        resolve(study, Model(scenarios[s], e.split(), **processes[s]._asdict()))
        for s, e in chosen[["scenario", "effects"]].to_numpy()
    ]
    resources = Resources(device, None, threads, client, checkpoint, progress)
    fitter = Fitter(study, resources.following(models.best.device))
    with resources.bar(len(specs), "Averaging") as bar:
        refits = whole_fits(fitter, [(study, spec) for spec in specs], bar)
    kept = [
        fit
        for fit, score in zip(refits, chosen["aicc"], strict=True)
        if isinstance(fit, Fit) and fit.converged and _returned(fit, score)
    ]
    return _of(refits, kept, "did not return to the search's optimum when refitted")


def _returned(fit: Fit, searched: float) -> bool:
    """A search moves knots one at a time, so a refit may find a better combination of them."""
    several = len(tables_of(fit).optimum.knots_tried or ()) > 1
    return abs(fit.aicc - searched) < 0.01 or (several and fit.aicc < searched)


def _identity(fit: Fit) -> str:
    study, model = fit.study, fit.model
    stated = (sorted(model.fixed.items()), sorted(model.priors.items()), sorted(fit.effects))
    return repr(
        (
            model.density,
            Processes.of(model),
            sorted(model.pooling.items()),
            contents_of(study).graph,
            stated,
            study.surveys,
            contents_of(study).logistic,
            contents_of(study).initial_sd,
        )
    )


def _meaning(study: Study, name: str) -> tuple[object, ...] | None:
    """What an effect's coefficient multiplies, and where."""
    if (effect := contents_of(study).design.effects.get(name)) is None:
        return None
    own = contents_of(at_knots(study, {}))
    each = own.members.values() or [own]
    column = np.concatenate([one.design.column(one.covariates, name, one.years) for one in each])
    return (
        effect.covariate,
        effect.from_stage,
        effect.timing,
        effect.survey,
        [f"{v:.9g}" for v in column],
    )


def _common_study(fits: Sequence[Fit]) -> Study:
    """One of the fits' studies in whose terms every fit means what it does in its own."""
    studies = list({id(fit.study): fit.study for fit in fits}.values())
    shared: dict[str, list[tuple[object, ...]]] = {
        "years": [study.years for study in studies],
        "stages": [study.stages for study in studies],
        "populations, or orders of them": [study.populations for study in studies],
    }
    for name in studies[0].surveys:
        stated = (getattr(study.surveys.get(name), "catchability", ESTIMATE) for study in studies)
        shared[f"catchabilities for {name}"] = [(q,) for q in stated if q != ESTIMATE]
    for what, values in shared.items():
        if len(set(values)) > 1:
            raise StudyError(f"average: the fits have different {what}. Fit them to one study.")
    for study in studies:
        others = ((f.study, n) for f in fits if f.study is not study for n in f.effects)
        unlike = [name for own, name in others if _meaning(own, name) != _meaning(study, name)]
        if not unlike:
            return study
    raise StudyError(
        f"average: the fits' studies do not all define {listing(dict.fromkeys(unlike))} in the "
        "same way. Fit the models to one study that has all of their effects."
    )


def _of(given: Sequence[object], kept: list[Fit], fault: str) -> Average:
    if not kept:
        raise StudyError(f"average: every model {fault}, so there is nothing to average.")
    lost = len(given) - len(kept)
    return Average(
        kept, [f"{lost} of {len(given)} models {fault}, and are left out."] if lost else []
    )
