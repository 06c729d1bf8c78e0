"""A study as it was known in a past year, with its later years left empty to be forecast.

It is read afresh from the earlier rows, so that its scaling, its filled gaps and its knots owe
nothing to later ones. It then gets the later years back, so that all share one compiled program.
"""

import numpy as np
import pandas as pd

from covariates.effects import Effect
from covariates.shapes import Shaped
from maunderderiso.lifecycle.study.contents import AUTO, Contents
from maunderderiso.lifecycle.study.inputs import columns_of
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import Study, altered, contents_of


def _had_varied(study: Contents, effect: Effect, origin: int) -> bool:
    if effect.main_effects:
        mains = (study.design.effects[name] for name in effect.main_effects)
        return all(_had_varied(study, main, origin) for main in mains)
    if study.members:
        return any(_had_varied(own, effect, origin) for own in study.members.values())
    lag = 0 if effect.survey else study.graph.transition_from(effect.from_stage).lag
    years = study.acting_years(effect)
    years = years[years + lag * study.graph.step <= origin] + effect.year_offset
    values = study.design.raw(study.covariates, effect.source, years)
    if effect.shape and not effect.shape.is_estimated:
        values = Shaped(effect.shape, values, values).of(values)
    return len(np.unique(values[~np.isnan(values)])) > 1


def _indices_until(study: Contents, origin: int) -> pd.DataFrame:
    """With the standard errors that were blank as they were given."""
    table, blanks = study.indices[study.indices["year"] <= origin], set(map(tuple, study.blanks))
    keys = zip(table["year"], table["stage"], table["survey"], strict=True)
    whose = table.get(POPULATION, [""] * len(table))
    blank = [(*key, own) in blanks for key, own in zip(keys, whose, strict=True)]
    return table.assign(se=table["se"].mask(np.array(blank, bool)))


def known_by(study: Study, origin: int, until: int) -> Study:
    """The years up to `until` keep their covariates and inputs, and have no indices after `origin`.

    A candidate that had not yet varied is left out.
    """
    whole = contents_of(study)
    indices, effects = _indices_until(whole, origin), whole.design.effects
    gone = {name for name, effect in effects.items() if not _had_varied(whole, effect, origin)}
    gone |= {
        name for name, e in effects.items() if e.survey and e.survey not in {*indices["survey"]}
    }
    counts = [table[table["year"] <= origin] for table in study.compositions]
    changes = {
        "years": [study.years[0], origin],
        "indices": indices,
        "compositions": [table for table in counts if len(table)] or None,
        "surveys": {n: s for n, s in whole.stated["surveys"].items() if n in {*indices["survey"]}},
        "approximation": AUTO if whole.fell_back else whole.approximation,
        "impacts": None,
        "actions": None,
    }
    if gone:
        changes["candidates"] = study.candidates[~study.candidates["name"].isin(gone)]
        changes["forced"] = [name for name in whole.forced if name not in gone]
        for key in ("fixed", "priors"):
            changes[key] = {n: v for n, v in getattr(whole, key).items() if n not in gone}
    ahead = max([0, *(effect.year_offset for effect in effects.values())])

    def extended(own: Contents) -> dict[str, object]:
        table, years = own.covariates.copy(), own.covariates.index.get_level_values("year")
        table.loc[years > until + ahead] = np.nan
        table.loc[years > until, list(columns_of(own.inputs))] = 0.0
        return {"years": whole.years, "last_seen": origin, "covariates": table}

    return altered(study.replace(**changes), extended)
