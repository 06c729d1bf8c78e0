"""How the data of two studies differ."""

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.pooling import POPULATION

ADDED, REVISED, REMOVED = "added", "revised", "removed"
_KEYS = ["table", POPULATION, "year", "name"]


def _cells(study: Contents) -> pd.Series:
    """Every number in the data, by its table, population, year and name."""
    indices = study.indices.assign(name=study.indices["stage"] + ", " + study.indices["survey"])
    parts = [
        indices.assign(table="indices", value=indices["index"]),
        indices.assign(table="standard errors", value=indices["se"]),
    ]
    wide = [("covariates", study.covariates), *(("compositions", t) for t in study.compositions)]
    for title, table in (own for own in wide if own[1].size):
        cells = table.melt(var_name="name", value_name="number", ignore_index=False)
        parts.append(cells.rename(columns={"number": "value"}).reset_index().assign(table=title))
    whole = pd.concat([part.reindex(columns=[*_KEYS, "value"]) for part in parts])
    whole = whole.astype({POPULATION: object}).fillna({POPULATION: ""}).dropna(subset="value")
    return whole.groupby(_KEYS, sort=False)["value"].sum()


def data_changes(old: Contents, new: Contents) -> pd.DataFrame:
    """A row for each number that was added, revised or removed. An index's se goes with it."""
    both = pd.concat({"old": _cells(old), "new": _cells(new)}, axis=1).reset_index()
    both["change"] = np.select([both["old"].isna(), both["new"].isna()], [ADDED, REMOVED], REVISED)
    same = np.isclose(both["old"], both["new"], 1e-9, 0)
    follows = (both["table"] == "standard errors") & (both["change"] != REVISED)
    found = both[~(same | follows)].sort_values(["table", "year"], kind="stable")
    found = found.drop(columns=[] if old.members or new.members else POPULATION)
    return found.reset_index(drop=True)
