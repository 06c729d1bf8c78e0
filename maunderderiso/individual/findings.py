"""The individual-based model's results in a report's words."""

from collections.abc import Iterator

from maunderderiso.errors import listing, spans
from maunderderiso.individual.calibration import Calibration
from maunderderiso.individual.experiments import Comparison, InputSensitivity
from maunderderiso.individual.parameters import Parameters
from maunderderiso.individual.simulation import Simulation, yearly_medians
from maunderderiso.reporting.display import change_text, counted, ranged, rounded


def findings(result: object) -> Iterator[str]:
    if isinstance(result, Simulation) and result.complete:
        growth = yearly_medians(result)["january"]
        yield (
            "From one January to the next, the simulated population typically multiplies by "
            f"{rounded(result.mean_growth['january'])}. Its best year is {growth.idxmax()}, at "
            f"{rounded(growth.max())}, and its worst is {growth.idxmin()}, at "
            f"{rounded(growth.min())}."
        )
    elif isinstance(result, Comparison):
        for name, row in result.table.iloc[1:].iterrows():
            change = ranged(row["ratio"], row["lower"], row["upper"], change_text)
            yield f"Under '{name}', yearly growth changes by {change}."
    elif isinstance(result, InputSensitivity):
        yield (
            f"Between the conditions of {result.best} and {result.worst}, the input that changes "
            f"growth most is {result.influence.index[0]}."
        )


def limits(result: object) -> Iterator[str]:
    yield (
        "Use this model to compare scenarios, and never to predict abundance. Intervals show only "
        "the chance of the runs, so try other parameters before relying on a difference."
    )


def methods(result: object) -> Iterator[str]:
    if isinstance(result, Simulation):
        values = result.parameters
        yield (
            "We ran the individual-based model of Smith (2022) "
            f"{counted(len(result.runs), 'time')} through the cohorts "
            f"{spans(result.environment.years)}, in {len(result.environment.strata)} strata, with "
            f"{values.super_adults:,} super-adults, a mortality multiplier of "
            f"{values.mortality_multiplier:.4g} and a turbidity penalty of "
            f"{values.turbidity_penalty:.3g}."
        )
        usual = vars(Parameters(mortality_multiplier=values.mortality_multiplier))
        usual |= {
            "turbidity_penalty": values.turbidity_penalty,
            "super_adults": values.super_adults,
        }
        if changed := [f"{n} = {value}" for n, value in vars(values).items() if value != usual[n]]:
            yield f"Other values were the author's, except {listing(changed, len(changed))}."
    elif isinstance(result, Calibration):
        yield "Those parameters were calibrated as the section on calibration shows."
    elif isinstance(result, Comparison):
        yield "Scenarios were run on the baseline's random numbers, after the baseline's burn-in."
    elif isinstance(result, InputSensitivity):
        yield f"Inputs were held in turn at their values of {result.best} and of {result.worst}."
