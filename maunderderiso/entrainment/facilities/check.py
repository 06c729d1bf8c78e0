"""The Freeman-Tukey predictive check of the facility counts (Smith 2019)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from maunderderiso.compute.streams import generator
from maunderderiso.entrainment.facilities.draws import draw_months
from maunderderiso.entrainment.facilities.fit import FacilityCounts, has_transport, records_of
from maunderderiso.entrainment.facilities.posterior import FacilityPosterior
from maunderderiso.errors import require_kind
from maunderderiso.general.fitted import parameter_draws, require_converged
from maunderderiso.posterior.result import drawn_parameters
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled

_DRAWS, _EXTREME = 1000, 0.025


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Tabled):
    """The counts' misfit, beside that of counts which the model makes itself.

    Attributes:
        table: By facility: the mean Freeman-Tukey statistic of the `observed` counts and of the
            `replicated` ones, and p_value, the share of draws in which the latter is larger.
        draws: Both statistics, by facility and draw.
    """

    _TITLE = "Predictive check of the counts"
    table: pd.DataFrame
    draws: pd.DataFrame
    _transport: bool = False

    @property
    def problems(self) -> list[str]:
        """Which facilities have a p_value near 0 or 1."""
        return [
            f"The model does not reproduce the counts at {facility} (p = {p:.3f}). Check them and "
            "their subsampling" + ("." if self._transport else ", and try transport_error.")
            for facility, p in self.table["p_value"].items()
            if not _EXTREME < p < 1 - _EXTREME
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"predictive_check": self.table.reset_index()}

    def _parts(self) -> list[Part]:
        heading = "Freeman-Tukey misfit of the counts. A chance near 0 or 1 shows a poor fit."
        return [heading, self.table.reset_index(), self.problems]


def predictive_check(fit: FacilityCounts | FacilityPosterior, *, seed: int = 0) -> PredictiveCheck:
    """Compare Σ(√count − √expected)² with the same for new counts, over draws of what is expected.

    Every month has its own number entrained and its own errors, so the model can follow most
    counts. Passing this check is therefore weak evidence, and failing it is strong.

    Args:
        fit: A converged fit from `facility_counts`; or what `sample` returned for one, whose draws
            are then used, as in the paper.
        seed: The same seed gives the same draws.
    """
    random = generator(seed, 18)
    if isinstance(fit, FacilityPosterior):
        theta, fit = drawn_parameters(fit, "predictive_check"), fit.fit
    else:
        require_kind(fit, FacilityCounts, "predictive_check", "a fit from facility_counts")
        require_converged(fit, "predictive_check")
        theta = parameter_draws(fit, random, _DRAWS)
    records = records_of(fit)
    data, sampled = records.data(), records.counts["count"].notna().to_numpy().reshape(-1, 2)
    expected = draw_months(theta, data, random, 1).expected
    columns = {
        name: np.sum(sampled * (np.sqrt(counts) - np.sqrt(expected)) ** 2, axis=1).ravel()
        for name, counts in (
            ("observed", data.months.counted),
            ("replicated", random.poisson(expected)),
        )
    }
    draws = pd.DataFrame(
        {"facility": records.counts["facility"][:2].tolist() * len(theta)} | columns
    )
    larger = draws.assign(p_value=draws["replicated"] > draws["observed"])
    return PredictiveCheck(larger.groupby("facility", sort=False).mean(), draws, has_transport(fit))
