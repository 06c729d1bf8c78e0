"""Saying what was read, and which covariates are too alike to tell apart."""

from collections import Counter
from dataclasses import astuple, dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from covariates import collinearity
from maunderderiso.errors import listing, spans
from maunderderiso.lifecycle.study.description import described
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import Study, contents_of, members_of, require_study
from maunderderiso.lifecycle.study.surveys import ESTIMATE
from maunderderiso.reporting.display import Part, Summarised

HIGH_CORRELATION, HIGH_INFLATION = 0.6, 10.0


@dataclass(frozen=True, repr=False, eq=False)
class StudyCheck(Summarised):
    """What `check` found.

    Attributes:
        surveys: Each survey's stage, years, gaps and error settings.
        notes: What was assumed, filled in or left out.
        correlated: Pairs of covariates whose correlation is over 0.6, either way.
        inflation: Variance inflation of each covariate on the others tried at the same stage.
        warnings: Collinear covariates, and stages whose scale no survey fixes, with the remedy.
    """

    study: Study
    surveys: pd.DataFrame
    notes: list[str]
    correlated: pd.DataFrame
    inflation: pd.DataFrame
    warnings: list[str]

    def _parts(self) -> list[Part]:
        study, effects = self.study, contents_of(self.study).design.effects.values()
        graph, acting = contents_of(study).graph, [e.from_stage for e in effects if not e.survey]
        counts = [f"{acting.count(stage)} leaving {stage}" for stage in graph.leaving]
        surveys = Counter(effect.survey for effect in effects if effect.survey)
        counts += [f"{count} on the catchability of {name}" for name, count in surveys.items()]
        lines = [
            study.name,
            f"Years: {spans(study.years)} ({len(study.years)})",
            f"Stages: {(' → ' if graph.is_chain else ', ').join(study.stages)}",
            f"Indices: {len(contents_of(study).indices)}",
            f"Covariates: {listing(contents_of(study).covariates.columns, 40) or 'none'}",
            f"Candidate effects: {listing(counts, len(counts)) if effects else 'none'}",
        ]
        extras = {
            "Populations": study.populations,
            "Synchronous": contents_of(study).processes.synchronous,
            "Pooling": tuple(f"{key} {rule}" for key, rule in contents_of(study).pooling.items()),
            "Logistic survival": contents_of(study).logistic,
            "Forced effects": contents_of(study).forced,
        }
        extras |= {
            "Fixed": tuple(contents_of(study).fixed),
            "Priors": tuple(contents_of(study).priors),
        }
        extras |= {
            "Density scenarios": tuple(study.scenarios),
            "Impact scenarios": tuple(study.impacts),
        }
        lines += [f"{title}: {listing(names)}" for title, names in extras.items() if names]
        for group in dict.fromkeys(effect.group for effect in effects if effect.group):
            lines.append(f"At most one of: {listing(e.name for e in effects if e.group == group)}")
        collinear = _warnings(self.correlated, self.inflation)
        unflagged = ["No covariates are collinear."] if effects and not collinear else []
        remarks = self.notes + self.warnings + unflagged
        return ["\n".join(lines), described(contents_of(study)), self.surveys, remarks]


def check(study: Study) -> StudyCheck:
    """Describe a study as it was read, and flag its collinear covariates. Nothing is fitted."""
    design = contents_of(require_study(study)).design
    notes = list(study.notes)
    for name, component in design.components.items():
        terms = zip(component.loadings, component.covariates, strict=True)
        notes.append(
            f"{name} = {' '.join(f'{loading:+.2f} {member}' for loading, member in terms)} (each "
            f"normalised), and holds {component.variance_share:.0%} of their variance."
        )
    correlated, inflation = _correlated(study), _inflation(study)
    warnings = _unscaled(study) + unlinked_surveys(study) + _warnings(correlated, inflation)
    return StudyCheck(study, _surveys(study), notes, correlated, inflation, warnings)


def _unscaled(study: Study) -> list[str]:
    own, position = contents_of(study), study.stages.index
    seen = own.abundances.groupby("survey")["stage"].unique()
    known = {s for n in seen.index if own.surveys[n].catchability != ESTIMATE for s in seen[n]}
    known |= own.inputs.keys()
    # One survey of two stages compares them, as a table of counts does.
    compared = [list(map(position, stages)) for stages in (*own.compositions, *seen)]
    for stage, name in own.survivals[["stage", "survey"]].drop_duplicates().to_numpy():
        if own.surveys[name].catchability != ESTIMATE:
            compared.append(list(own.graph.transition_from(stage)[:2]))
    scales = ([study.stages[s] for s in sorted(scale)] for scale in own.graph.scales(compared))
    return [
        f"No survey of known catchability fixes the scale of {listing(stages)}. Add one, or give "
        "a survey there catchability = 1. Otherwise a fixed value or a prior must set the scale."
        for stages in scales
        if known.isdisjoint(stages)
    ]


def unlinked_surveys(study: Study) -> list[str]:
    """Of a change of gear with no year in which to compare the two."""
    own, found = contents_of(study), []
    table = own.abundances
    for name, rows in table.groupby("survey"):
        others = table[table["stage"].isin(rows["stage"]) & (table["survey"] != name)]
        estimated = own.surveys[str(name)].catchability == ESTIMATE
        if estimated and len(others) and rows.merge(others, on=["year", "stage"]).empty:
            found.append(
                f"Survey '{name}' shares no year with {listing(others['survey'].unique())}, so "
                "only the model can tell its catchability from a real change in abundance. Try "
                "stated values of it, and see how much the results move."
            )
    return found


def _surveys(study: Study) -> pd.DataFrame:
    if each := members_of(contents_of(study)):
        tables = pd.concat({name: _surveys(own) for name, own in each.items()}, names=[POPULATION])
        return tables.reset_index(POPULATION).reset_index(drop=True)
    rows, table, step = [], contents_of(study).indices, contents_of(study).graph.step
    for stage in study.stages:
        for name, seen in table[table["stage"] == stage].groupby("survey"):
            years, survey = seen["year"].tolist(), study.surveys[str(name)]
            gaps = spans(set(range(years[0], years[-1], step)) - set(years)) or "none"
            settings = [v if isinstance(v, str) else f"{v:g}" for v in astuple(survey)[:3]]
            rows.append((stage, name, len(years), f"{years[0]}–{years[-1]}", gaps, *settings))
    columns = ["stage", "survey", "indices", "years", "gaps", "error", "catchability", "extra_sd"]
    return pd.DataFrame(rows, columns=columns)


def _series(study: Study, effect: str, offset: int = 0) -> np.ndarray:
    own = contents_of(study)
    if own.members:  # each population's about its own mean, end to end
        each = (_series(member, effect, offset) for member in members_of(own).values())
        return np.concatenate([values - values.mean() for values in each])
    return own.design.at_knots({}).unscaled(own.covariates, effect, own.years + offset)


def _correlated(study: Study) -> pd.DataFrame:
    effects = contents_of(study).design.effects.values()
    series = {}
    for effect in (effect for effect in effects if not effect.main_effects):
        own = _series(study, effect.name)
        if not np.ptp(own):  # it varies only in the years that its offset reaches
            own = _series(study, effect.name, effect.year_offset)
        series[effect.covariate] = own
    names, rows = list(series), []
    if names:
        matrix = collinearity.correlations(np.array(list(series.values())))
        rows = [(names[i], names[j], matrix[i, j]) for i, j in combinations(range(len(names)), 2)]
    high = sorted(
        (row for row in rows if abs(row[2]) > HIGH_CORRELATION), key=lambda row: -abs(row[2])
    )
    return pd.DataFrame(high, columns=["covariate", "other", "correlation"])


def _inflation(study: Study) -> pd.DataFrame:
    rows = []
    candidates = [e for e in contents_of(study).design.effects.values() if not e.survey]
    for stage in study.stages:
        effects = [e for e in candidates if e.from_stage == stage]
        read = {(e.covariate, e.year_offset): e.name for e in effects if not e.main_effects}
        if read:
            series = np.array([_series(study, name, offset) for (_, offset), name in read.items()])
            factors = collinearity.variance_inflation(series)
            rows += [(stage, *pair, factor) for pair, factor in zip(read, factors, strict=True)]
    return pd.DataFrame(rows, columns=["stage", "covariate", "year_offset", "variance_inflation"])


def _warnings(correlated: pd.DataFrame, inflation: pd.DataFrame) -> list[str]:
    found = []
    if len(correlated):
        pairs = listing((f"{a} with {b} ({r:.2f})" for a, b, r in correlated.to_numpy()), 40)
        found.append(f"Collinear covariates, with a correlation over {HIGH_CORRELATION}: {pairs}.")
    high = inflation[inflation["variance_inflation"] > HIGH_INFLATION]
    for stage, rows in high.groupby("stage", sort=False):
        pairs = listing(f"{name} ({factor:.0f})" for _, name, _, factor in rows.to_numpy())
        found.append(
            f"Variance inflation over {HIGH_INFLATION:g} among the effects "
            f"leaving {stage}: {pairs}."
        )
    if found:
        found.append(
            "A search can mistake one collinear covariate for another. Keep one of each set, give "
            "their effects a shared group, or list the set under [components] in the study file."
        )
    return found
