"""The yearly salvage that following the flow rule would give, and the take limit that follows."""

import calendar
from dataclasses import dataclass

import numpy as np
import pandas as pd

from maunderderiso.entrainment.salvage.days import DIVIDED, OUTSIDE
from maunderderiso.entrainment.salvage.fit import SalvageRule, limiting, trigger
from maunderderiso.entrainment.salvage.take_limit import take_limit
from maunderderiso.errors import require_kind, spans
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled

_FEW_DAYS = 0.25


def salvage_rates(rule: SalvageRule, *, floor: float = -9000.0) -> pd.DataFrame:
    """Deriso's Table 4: each season's total salvage, had every day kept to its flow limit.

    A day that was within its limit keeps its own salvage. Any other gets what the model expects at
    the limit. The mean over a season's usable days is multiplied by the days in the season.

    Args:
        rule: A converged fit from `salvage_rule`.
        floor: As for `flow_limits`.

    Returns:
        By the `year` in which a season ends: its length as season_days; the usable `days`, and
        those that were `limited`; and its total as `observed`, and as the `rate` under the rule.
        The last two are NaN for a season with no usable day.
    """
    require_kind(rule, SalvageRule, "salvage_rates", "a fit from salvage_rule")
    (theta, floor), days = limiting(rule, floor, "salvage_rates"), rule.days
    days, months = days[days["left_out"] != OUTSIDE], np.array(rule.months)
    # A season ends before the longest gap between its months. With no gap, that is December.
    last = months[::-1][np.argmax(np.diff(months, append=months[0] + 12)[::-1])]
    dates, used = pd.to_datetime(days["date"]).dt, days["left_out"] == ""
    limit = np.maximum(trigger(theta, days["prior_turbidity"].to_numpy(float)), floor)
    limited, salvage = used & (days["flow"] < limit), days["salvage"].where(used)
    columns = {"days": used, "limited": limited, "observed": salvage}
    columns["rate"] = salvage.mask(limited, max(theta[0], 0.0))
    seasons = pd.DataFrame(columns).groupby((dates.year + (dates.month > last)).rename("year"))
    table = seasons[["days", "limited"]].sum()
    length = [
        sum(calendar.monthrange(year - (month > last), month)[1] for month in rule.months)
        for year in table.index
    ]
    table.insert(0, "season_days", length)
    return table.join(seasons[["observed", "rate"]].mean().mul(length, axis=0)).reset_index()


@dataclass(frozen=True, repr=False, eq=False)
class TakeLimit(Tabled):
    """The chain from a rule to its take limit, as the command puts it in a results folder."""

    _TITLE = "The take limit"
    rates: pd.DataFrame
    level: float
    limit: float
    floor: float
    unit: str

    @classmethod
    def of(cls, rule: SalvageRule, level: float, floor: float, *, drop_zeros: bool) -> "TakeLimit":
        rates = salvage_rates(rule, floor=floor)
        limit = take_limit(rates["rate"].dropna(), level, drop_zeros=drop_zeros)
        unit = " for each unit of the abundance index" * (DIVIDED in rule.problems)
        return cls(rates, level, limit, floor, unit)

    @property
    def problems(self) -> list[str]:
        year, share = self.rates["year"], self.rates["days"] / self.rates["season_days"]
        said = {
            "have no usable day, and are left out. Add their data if you can": share == 0,
            "have a rate of zero, and are left out. That raises the limit, so say so when you "
            "quote it": self.rates["rate"] == 0,
            "rest on under a quarter of their days. See whether the limit changes without "
            "them": share.between(0, _FEW_DAYS, "neither"),
        }
        return [
            f"The seasons of {spans(year[own])} {text}." for text, own in said.items() if own.any()
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        limit = pd.DataFrame({"level": [self.level], "take_limit": [self.limit]})
        return {"salvage_rates": self.rates, "take_limit": limit}

    def _parts(self) -> list[Part]:
        heading = f"Salvage in each season under the rule. Take limit at {100 * self.level:g}%:"
        return [f"{heading} {self.limit:.6g}{self.unit}", self.problems, self.rates]
