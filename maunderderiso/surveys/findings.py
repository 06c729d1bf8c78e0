"""The survey models' results in a report's words."""

from collections.abc import Iterator

from maunderderiso.errors import listing
from maunderderiso.reporting import searches
from maunderderiso.reporting.display import counted, percent, ranged, rounded
from maunderderiso.reporting.result import title_of
from maunderderiso.surveys.checks import CrossValidation, GoodnessOfFit
from maunderderiso.surveys.fit import SurveyFit, estimates_of
from maunderderiso.surveys.formulas.design import as_text
from maunderderiso.surveys.mixture_fit import NMixture
from maunderderiso.surveys.occupancy_fit import MultistateOccupancy, Occupancy
from maunderderiso.surveys.regional_fit import RegionalAbundance

_MOST_LISTED = 12
_ENDS = ["estimate", "lower", "upper"]


def _levels(fit: SurveyFit) -> Iterator[str]:
    if isinstance(fit, Occupancy):
        last = (seasons := fit.seasons).iloc[-1]
        when = f" in {as_text(seasons['season'])[-1]}" * (len(seasons) > 1)
        share = ranged(last["projected"], last["projected_lower"], last["projected_upper"], percent)
        yield (
            f"The chance that a site was occupied{when} is {share}. Fish were found at "
            f"{percent(last['naive'])} of the sites."
        )
        if isinstance(fit, MultistateOccupancy):
            shares = fit.states.groupby("state").tail(1).set_index("state").iloc[1:]
            ends = shares[["projected", "projected_lower", "projected_upper"]].itertuples()
            said = (f"{ranged(a, b, c, percent)} for state {state}" for state, a, b, c in ends)
            yield f"The chance is {listing(said)}."
    elif isinstance(fit, NMixture):
        seasons, volume = fit.seasons, estimates_of(fit, "").model.processes["abundance"].formula
        unit = "for a unit of volume or other offset" if volume.offsets else "at a site"
        when = f" in {as_text(seasons['season'])[-1]}" * (len(seasons) > 1)
        yield f"The mean abundance {unit} was {ranged(*seasons[_ENDS].iloc[-1])}{when}."
    elif isinstance(fit, RegionalAbundance):
        survival = fit.cohort_survival()["estimate"]
        yield (
            f"From the first month to the last, a cohort's survival was {percent(survival.min())} "
            f"to {percent(survival.max())}, depending on the year."
        )


def _meaning(fit: SurveyFit, process: str) -> str:
    match process.split("_"):
        case ["state", level]:
            given = f", for a site in {int(level) - 1} or above," * (level != "1")
            return f"The chance of state {level} or above{given}"
        case ["detection", seen, "in", true]:
            given = f", once {int(seen) - 1} or above is seen," * (seen != "1")
            return f"In state {true}, the chance of seeing {seen} or above{given}"
        case ["abundance"] if "zero_inflation" in fit.formulas:
            return "Abundance at a typical site with fish"
    return process.replace("_", " ").capitalize()


def _covariates(fit: SurveyFit) -> Iterator[str]:
    """From the lowest value of each to the highest, as the plot of effects draws it."""
    for name, process in estimates_of(fit, "").model.processes.items():
        form = percent if process.link == "logit" else rounded
        for column in process.formula.covariates:
            rows, is_factor = process.along(column)
            if not is_factor:
                ends = fit.predict(name, rows := rows.iloc[[0, -1]])[_ENDS].to_numpy()
                low, high = (
                    f"{ranged(a, b, c, form)} where {column} is {rounded(value)}"
                    for (a, b, c), value in zip(ends, rows[column], strict=True)
                )
                yield f"{_meaning(fit, name)} is {low}, and {high}."


def findings(result: object) -> Iterator[str]:
    if isinstance(result, SurveyFit):
        yield from _levels(result)
        yield from list(_covariates(result))[:_MOST_LISTED]
        yield "Brackets hold 95% intervals. Other covariates are held at their middle values."
    elif isinstance(result, GoodnessOfFit) and result.table["p_value"].min() < 0.05:
        yield (
            "The model fits poorly, so its intervals are too short. Look for differences between "
            "sites or visits that it lacks."
        )


def limits(result: object) -> Iterator[str]:
    if isinstance(result, RegionalAbundance):
        yield "Abundance rests on the chance of capture. Check that against the water sampled."
    else:
        yield (
            "The model takes a site to be unchanged between its visits of a season, and the visits "
            "to be independent. If fish come and go, read the estimates as use of the site."
        )


def methods(result: object) -> Iterator[str]:
    if isinstance(result, SurveyFit):
        model = estimates_of(result, "").model
        sites, kind = model.visits.made_frame["site"].nunique(), title_of(result)
        formulas = (f"{name} ~ {text or 1}" for name, text in result.formulas.items())
        mixture = model.arguments.get("mixture")
        laplace = model.integral().shape.size > 0
        how = "the Laplace approximation" if laplace else "quadrature"
        yield (
            f"We fitted the {kind if kind.startswith('N-') else kind.lower()} model described by "
            f"Fleishman et al. (undated) to {counted(len(model.y), 'visit')} to "
            f"{counted(sites, 'site')}, by maximum likelihood. The formulas were "
            f"{listing(formulas)}."
            + f" Abundance at a site was {mixture}." * bool(mixture)
            + f" Random effects were integrated out by {how}."
            * (laplace or "sigma_detection" in model.extras)
            + " Intervals are 95% Wald intervals on the scale of the link."
        )
    elif isinstance(result, CrossValidation):
        yield f"Predictions were cross-validated in {len(result.folds)} folds."
    elif isinstance(result, GoodnessOfFit):
        yield f"The fit was tested by a parametric bootstrap of {len(result.simulated):,} refits."
    else:
        yield from searches.methods(result)
