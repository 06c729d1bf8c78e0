"""The entrainment models' results in a report's words."""

from collections.abc import Iterator

import numpy as np

from maunderderiso.entrainment.facilities.check import PredictiveCheck
from maunderderiso.entrainment.facilities.fit import FacilityCounts, has_priors
from maunderderiso.entrainment.risks.fit import CompetingRisks, estimates_of
from maunderderiso.entrainment.risks.project import RiskProjection
from maunderderiso.entrainment.risks.refits import LeaveOneOut, Sensitivity
from maunderderiso.entrainment.salvage.fit import SalvageRule
from maunderderiso.entrainment.salvage.rates import TakeLimit
from maunderderiso.errors import spans
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting import searches
from maunderderiso.reporting.display import change_text, counted, percent, ranged, rounded

_RATES = {"natural": "natural mortality", "entrainment": "entrainment mortality"}
_WALD = "Intervals are approximate 95% intervals from the curvature of the likelihood."


def findings(result: object) -> Iterator[str]:
    if isinstance(result, CompetingRisks):
        for stage, rows in result.entrainment.groupby("stage", sort=False):
            over = int((rows["p_over_reference"] > 0.5).sum())
            yield (
                f"Entrainment caused {percent(rows['share'].median())} of the deaths of {stage} in "
                f"a typical year. It was probably over the reference point of 29% in {over} of "
                f"{counted(len(rows), 'year')}."
            )
        for name, (process, estimate, se) in result.evidence[
            ["process", "estimate", "se"]
        ].iterrows():
            product = estimates_of(result).prepared.design.effects[str(name)].product
            amount = "1, as a product of two others" if product else "one standard deviation"
            a, b, c = np.exp(np.minimum(estimate + Z95 * se * np.array([0, -1, 1]), 50))
            yield (
                f"{name} higher by {amount}: {_RATES.get(process, process)} changes "
                f"by {ranged(a, b, c, change_text)}."
            )
    elif isinstance(result, FacilityCounts):
        years = result.years.set_index("year")[["median", "lower", "upper"]]
        most = int(np.argmax(years["median"]))
        yield f"The most fish were entrained in {years.index[most]}: {ranged(*years.iloc[most])}."
        yield f"In {years.index[-1]}, the last year, the number was {ranged(*years.iloc[-1])}."
        yield "These are medians, with 95% intervals."
    elif isinstance(result, SalvageRule):
        table = result.parameters[["estimate", "lower", "upper"]]
        yield (
            "In turbid water, salvage changes with flow beyond "
            f"{ranged(*table.loc['flow_trigger'])}."
        )
        yield (
            f"Below a turbidity of {ranged(*table.loc['turbidity_trigger'])}, that flow moves by "
            f"{rounded(-table['estimate']['trigger_slope'])} for each unit that the water clears. "
            "Brackets hold 95% intervals."
        )
    elif isinstance(result, TakeLimit):
        saved = result.rates["rate"].sum() / result.rates["observed"].sum()
        yield (
            f"Following the rule would have changed salvage by {change_text(saved)}. A season's "
            f"total would then stay under {rounded(result.limit)}{result.unit} with a chance of "
            f"{100 * result.level:g}%, and that is the take limit."
        )
    elif isinstance(result, RiskProjection):
        for name, chance in result.risks["p_growth"].items():
            yield f"The chance that {result.stage} increase is {percent(chance)} under '{name}'."


def limits(result: object) -> Iterator[str]:
    if isinstance(result, CompetingRisks):
        yield (
            "The effects are associations, and do not prove cause. Their intervals leave out the "
            "choice of model and the uncertainty in each σ. Use md.sample for the latter."
        )
    elif isinstance(result, FacilityCounts):
        yield (
            "All months share the uncertainty in survival and efficiency, so do not treat their "
            "errors as independent."
        )
    elif isinstance(result, SalvageRule):
        yield (
            "One day is much like the next, which the intervals and AIC do not allow for. Take the "
            "intervals as too short."
        )


def methods(result: object) -> Iterator[str]:
    if isinstance(result, CompetingRisks):
        study, priors = result.study, estimates_of(result).choice.priors
        yield (
            "We fitted the life-cycle model of Smith et al. (2021), in which natural and "
            f"entrainment mortality compete, to {counted(result.n, 'observation')} of the cohorts "
            f"{spans(study.years)}. It had {counted(len(study.stages), 'stage')} and "
            f"{counted(len(result.effects), 'covariate effect')}. Process errors were integrated "
            "out by the Laplace approximation, and parameters were estimated by maximum likelihood"
            f"{', with priors as penalties' * bool(priors)}. {_WALD}"
        )
    elif isinstance(result, FacilityCounts):
        yield (
            f"We fitted the model of Smith (2019) to {counted(len(result.months), 'month')} of "
            "counts at two facilities, together with mark-recapture trials. Errors in efficiency "
            "were integrated out by the Laplace approximation, and parameters were estimated by "
            f"maximum likelihood{', with priors as penalties' * has_priors(result)}. The numbers "
            "entrained were then drawn by importance resampling."
        )
    elif isinstance(result, SalvageRule):
        yield (
            "We fitted the piecewise model of Deriso (2011) by least squares to the salvage of "
            f"{counted(result.n, 'day')}, against flow and the mean turbidity of the three days "
            "before. Standard errors are sandwich estimates."
        )
    elif isinstance(result, TakeLimit):
        yield (
            "Days beyond their flow limit were given the salvage expected at the limit, and each "
            "season's mean was multiplied by its length. The take limit is the one-sided "
            f"{100 * result.level:g}% lognormal prediction limit of those totals{result.unit}."
        )
        yield f"No flow limit was below {result.floor:g}." * bool(np.isfinite(result.floor))
        yield "Seasons with no salvage were left out." * bool((result.rates["rate"] == 0).any())
    elif isinstance(result, PredictiveCheck):
        yield "The fit to the counts was checked with the Freeman-Tukey statistic."
    elif isinstance(result, LeaveOneOut):
        yield "Each observation was predicted from a refit without it."
    elif isinstance(result, Sensitivity):
        yield "The model was refitted with other catchabilities and biases."
    elif isinstance(result, RiskProjection):
        years = f", with covariates resampled from the cohorts {spans(result.resampled)}"
        yield f"Future cohorts were simulated{years * bool(result.resampled)}."
    else:
        yield from searches.methods(result)
