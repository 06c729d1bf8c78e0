"""The words that head a report's tables. The CSV files keep the columns' own names."""

import re

import pandas as pd

_WORDS = {
    "aic": "AIC",
    "aicc": "AICc",
    "best_aicc": "Lowest AICc",
    "best_one_added": "AICc with one more effect",
    "best_two_added": "AICc with two more",
    "beyond_2": "Beyond ±2",
    "count": "Fish counted",
    "delta_aic": "AIC above the lowest",
    "delta_aicc": "AICc above the lowest",
    "ess": "Effective draws",
    "evidence": "Chance of that sign",
    "extra_sd": "Extra error",
    "indices": "Observations",
    "january": "Growth to January",
    "january_length": "Length in January (mm)",
    "june": "Growth to June",
    "k": "Parameters",
    "kimmerer": "Kimmerer's expansion",
    "limited": "Days beyond the limit",
    "loglik": "Log-likelihood",
    "lower": "Lower limit",
    "p_below": "Chance of falling below the threshold",
    "p_growth": "Chance of growth",
    "p_value": "Chance of as large a misfit",
    "r_hat": "Agreement of chains (R̂)",
    "rate": "Under the rule",
    "rss": "Sum of squared residuals",
    "sd": "Standard deviation",
    "se": "Standard error",
    "season_days": "Days in the season",
    "stepwise_aicc": "AICc of the stepwise search",
    "total_se": "Standard error with the shared part",
    "upper": "Upper limit",
}


def _header(name: str) -> str:
    if name in _WORDS or not re.fullmatch(r"[a-z]\w*", name):
        return _WORDS.get(name, name)
    return name[0].upper() + name[1:].replace("_", " ")


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """With words for its headers, and for true and false. A column with no text is left out."""
    empty = [len(table) > 0 and all(cell == "" for cell in c.tolist()) for _, c in table.items()]
    shown = table.loc[:, [not blank for blank in empty]].copy()
    for at, kind in enumerate(shown.dtypes):
        if pd.api.types.is_bool_dtype(kind):
            shown.isetitem(at, shown.iloc[:, at].map({True: "yes", False: "no"}).to_numpy())
    return shown.set_axis([_header(str(name)) for name in shown.columns], axis=1)
