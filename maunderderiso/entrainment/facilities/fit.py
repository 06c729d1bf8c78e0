"""Fitting facility counts together with mark-recapture trials."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from maunderderiso.compute.kernels import log_expit
from maunderderiso.compute.streams import generator
from maunderderiso.entrainment.facilities import equations
from maunderderiso.entrainment.facilities.draws import draw_months
from maunderderiso.entrainment.facilities.equations import NAMES, SIGMAS
from maunderderiso.entrainment.facilities.tables import RELEASES, Records, read_records
from maunderderiso.errors import StudyError, listing, spans
from maunderderiso.general import parameters, solving
from maunderderiso.general.fitted import (
    Fitted,
    interval,
    maximum_of,
    parameter_draws,
    require_converged,
)
from maunderderiso.general.parameters import stated_values
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.laplace.banded import Shape
from maunderderiso.laplace.integral import Integral
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import inline
from maunderderiso.tables import series, settings

# Equation 12: the mean of Kimmerer's (2011) expansion factor, and the sd of its logarithm.
_EXPANSION, _EXPANSION_SD = 22.0, 0.22
_PARAMETER_DRAWS, _FEWEST_EFFECTIVE = 500, 3.0
_LARGEST_SHARE = 0.1
_START = np.array([0.5, 0.0, 1.0, 0.0, 0.0, 0.0, 0.7, 0.5])


class _Choice(NamedTuple):
    priors: Mapping[str, Sequence[float]]
    fixed: Mapping[str, float]
    seed: int


def task_for(records: Records, choice: _Choice) -> Setup:
    priors, fixed, _ = choice
    free, folded = ~np.isin(NAMES, list(fixed)), np.isin(NAMES, SIGMAS)
    theta = np.array([fixed.get(name, start) for name, start in zip(NAMES, _START, strict=True)])
    random = np.zeros(3 * (len(records.counts) // 2 + len(records.trials)))
    prior = parameters.penalties(priors, NAMES, free, folded)
    return Setup(NAMES, theta, free, folded, records.data(), prior, random)


def simulate_records(
    records: Records, theta: np.ndarray, entrained: np.ndarray, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    months, trials = records.data()[:2]
    chances = equations.log_counted(theta, months, random.normal(size=(len(entrained), 3)))
    count = random.poisson(entrained[:, None] * np.exp(chances)).ravel()
    chance = equations.log_recaptured(theta, trials, random.normal(size=len(trials.released)))
    recaptured = random.binomial(np.asarray(trials.released, int), np.exp(chance))
    counts = records.counts.assign(count=np.where(records.counts["count"].isna(), np.nan, count))
    return counts, records.trials.assign(recaptured=recaptured)


class FacilityCounts(Fitted):
    """A fit from `facility_counts`. Print it for a summary with its verdict.

    Numbers entrained are summaries of 4,000 seeded draws: `estimate` is their mean, `se` their
    sd, and `lower` and `upper` hold 95%. If the fit did not converge, they are NaN.
    """

    _KIND = "facility_counts"
    _TITLE = "Entrainment from facility counts"
    _SOURCE = "The model is that of Smith (2019), by Laplace approximation."

    def __init__(
        self,
        records: Records,
        choice: _Choice,
        maximum: Maximum,
        drawn: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        task = task_for(records, choice)
        n = int(records.counts["count"].count()) + len(records.trials)
        super().__init__(NAMES, task.free, task.folded, maximum, n)
        self._records, self._choice = records, choice
        first = "Fix" if choice.priors else "Use the priors, or fix"
        self._REMEDY = f"{first} what the trials cannot determine."
        counts = records.counts
        unsampled = counts["count"].isna() & (counts["exports"] > 0)
        months = counts.assign(salvage=counts["count"] / counts["subsampling"], gaps=unsampled)
        sums = months.groupby(["year", "month"], sort=False)[["count", "salvage", "gaps"]].sum()
        self._months = sums.assign(salvage=sums["salvage"].mask(sums["gaps"] > 0)).reset_index()
        self._draws, self._effective = drawn or self._draw(task)
        self._caution_on_priors(task.prior)
        if absent := [kind for kind in RELEASES if kind not in set(records.trials["release"])]:
            self._cautions.append(
                f"There are no {listing(absent)} trials to separate the losses. "
                "Add some, or rely only on the total."
            )
        self._caution(
            self._months["gaps"] > 0,
            "A facility exported but was not sampled in {}, so Kimmerer's expansion is missing. "
            "Use the model's estimate there.",
        )
        self._caution(
            self._effective < _FEWEST_EFFECTIVE,
            "The counts of {} are split between the facilities unlike the model's expectation, "
            "so the intervals of those months are rough. Check their counts and exports.",
        )
        self._caution(
            self._draws.max(axis=0) > _LARGEST_SHARE * self._draws.sum(axis=0),
            "A few huge draws decide the estimate and se of {}. Use the median and the interval.",
        )
        if abs(np.median(task.data.trials.velocity)) > 3:
            self._cautions.append(
                "The trials' velocities are far from the months'. Check their units."
            )
        self._cautions += records.notes

    def _caution(self, months: pd.Series | np.ndarray, message: str) -> None:
        if len(named := self._months[months][["year", "month"]].to_numpy()):
            self._cautions.append(message.format(listing((f"{y}-{m:02d}" for y, m in named), 6)))

    def _draw(self, task: Setup) -> tuple[np.ndarray, np.ndarray]:
        if not self.converged:
            return np.full((2, len(self._months)), np.nan), np.full(len(self._months), np.nan)
        random = generator(self._choice.seed, 12)
        theta = parameter_draws(self, random, _PARAMETER_DRAWS)
        numbers, effective, _ = draw_months(theta, task.data, random)
        # Five digits are far more than the draws are good for, and keep a saved fit small.
        return np.char.mod("%.5g", numbers).astype(float), effective

    def _totals(self, months: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        rows = []
        for key, group in months.groupby(keys, sort=False):
            draws = self._draws[:, group.index].sum(axis=1)
            spread = (draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.5, 0.025, 0.975]))
            expanded = _EXPANSION * group["salvage"].sum(skipna=False)  # equation 11
            ends = np.exp(Z95 * _EXPANSION_SD * np.array([-1, 1]) - 0.5 * _EXPANSION_SD**2)
            rows.append((*key, group["count"].sum(), *spread, expanded, *(expanded * ends)))
        columns = [*keys, "count", "estimate", "se", "median", "lower", "upper"]
        columns += ["kimmerer", "kimmerer_lower", "kimmerer_upper"]
        return pd.DataFrame(rows, columns=columns).assign(converged=self.converged)

    @property
    def months(self) -> pd.DataFrame:
        """year, month, count, estimate, se, median, lower, upper; and Kimmerer's expansion."""
        return self._totals(self._months, ["year", "month"])

    @property
    def years(self) -> pd.DataFrame:
        """The same, summed over each year's months."""
        return self._totals(self._months, ["year"])

    def by_stage(self, stages: Mapping[str, Sequence[int]], *, year_offset: int) -> pd.DataFrame:
        """year, stage, estimate and se: the `entrainment` table of an `entrainment.Study`.

        Args:
            stages: Each stage's months, as {"SA1": [12, 1], "SA2": [2]} or {"SA1+SA2": [12, 1, 2]}.
                A year that lacks one of them has an empty estimate.
            year_offset: Added to the year to give the cohort: -1 for fish hatched the year before.
        """
        require_converged(self, "by_stage")
        tables, offset = [], settings.whole_number(year_offset, "year_offset")
        for stage, wanted in _read_stages(stages).items():
            if wanted - set(self._months["month"]):
                raise StudyError(f"stages, {stage}: give months of {spans(self._months['month'])}.")
            months = self._months[self._months["month"].isin(wanted)]
            whole = months.groupby("year")["month"].transform("size") == len(wanted)
            totals = self._totals(months[whole], ["year"]).set_index("year")[["estimate", "se"]]
            totals = totals.reindex(self._months["year"].unique()).reset_index()
            tables.append(totals.assign(year=totals["year"] + offset, stage=stage))
        if not tables:
            raise StudyError('stages: give each stage\'s months, as {"adults": [12, 1, 2, 3]}.')
        return pd.concat(tables, ignore_index=True)[["year", "stage", "estimate", "se"]]

    def mortality(
        self, abundance: Mapping[int, float] | pd.Series, *, year_offset: int, bias: float = 1.0
    ) -> pd.DataFrame:
        """year and mortality, the proportion entrained: a covariate for the main model.

        Give its effect the scaling "mortality". The main model takes it as exact.

        Args:
            abundance: By cohort, the number of fish, not an index, at the start of the season.
            year_offset: As for `by_stage`. A year with fewer months than the others is left empty.
            bias: The share of entrained fish that reach the facilities.
        """
        every = {"all": self._months["month"].unique().tolist()}
        totals = self.by_stage(every, year_offset=year_offset).set_index("year")["estimate"]
        if not 0 < (bias := settings.number(bias, "bias")) <= 1:
            raise StudyError("bias: give a share above 0 and at most 1.")
        share = totals / bias / series.by_year(abundance, "abundance").reindex(totals.index)
        if not share.count():
            raise StudyError(f"abundance: it has none of the cohorts {spans(totals.index)}.")
        if len(wrong := share.index[(share >= 1) | (share < 0)]):
            raise StudyError(
                f"abundance: in {spans(wrong)}, more fish were entrained than there were. Give "
                "numbers of fish, not an index, and check year_offset."
            )
        return share.rename("mortality").reset_index()

    def simulate(
        self,
        parameters: Mapping[str, float] | None = None,
        entrained: Sequence[float] | None = None,
        *,
        seed: int = 0,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """New counts and trials, from the estimates or with `parameters` in place of some.

        `entrained` has a true number for each row of `months`. By default, their medians.
        """
        require_converged(self, "simulate")
        values = dict(zip(NAMES, self.parameters["estimate"], strict=True))
        values |= stated_values(parameters, NAMES, SIGMAS, "parameters")
        numbers: object = self.months["median"] if entrained is None else entrained
        # An array may have a row for each year. A frame's columns could be in any order.
        flat = numbers.ravel() if isinstance(numbers, np.ndarray) else numbers
        true = np.array(series.in_order(flat, "entrained"))
        if len(true) != len(self._months) or not 0 <= true.min() <= true.max() < 1e15:
            raise StudyError(f"entrained: give {len(self._months)} numbers of fish, one a month.")
        theta = np.array([values[name] for name in NAMES])
        return simulate_records(self._records, theta, true, generator(seed, 13))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"months": self.months, "years": self.years}

    def _record(self) -> Record:
        drawn = {"draws": self._draws, "effective": self._effective}
        inputs = {"inputs": self._records._asdict(), "model": self._choice._asdict()}
        return super()._record() | inputs | drawn

    @classmethod
    def _rebuilt(cls, record: Record, maximum: Maximum) -> Self:
        records = Records(**inline(record["inputs"], "counts", "trials"))
        drawn = np.array(record["draws"]), np.array(record["effective"])
        return cls(records, _Choice(**record["model"]), maximum, drawn)

    def _parts(self) -> list[Part]:
        priors = "with" if self._choice.priors else "without"
        data = f"{len(self._months)} months of counts and {len(self._records.trials)} trials"
        heading = f"Entrainment from {data}, {priors} priors\n{self._verdict()}"
        years = self.years[["year", "count", "estimate", "se", "lower", "upper", "kimmerer"]]
        return [*self._summary(heading), years.round().astype("Int64") if self.converged else []]


def records_of(fit: FacilityCounts) -> Records:
    return fit._records  # noqa: SLF001


def has_transport(fit: FacilityCounts) -> bool:
    return fit._choice.fixed.get("sigma_transport") != 0  # noqa: SLF001


def has_priors(fit: FacilityCounts) -> bool:
    return bool(fit._choice.priors)  # noqa: SLF001


def louver_efficiency(fit: FacilityCounts) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By standardised velocity: the median efficiency with the range of 95% of months; and each
    trial's recaptures over its survival.
    """
    theta, (months, trials, *_) = maximum_of(fit).theta, records_of(fit).data()
    seen = np.append(months.velocity, trials.velocity)
    velocity = np.linspace(seen.min(), seen.max(), 100)
    curve = interval(expit, np.asarray(equations.efficiency(theta, velocity)), abs(theta[6]))
    # A fit that failed may have no survivors to divide by.
    survival = 1e-9 + np.exp([trials.forebay, trials.intake] * log_expit(theta[1:3, None]))
    rate = trials.recaptured / trials.released / survival.prod(axis=0)
    return pd.DataFrame(curve, velocity), pd.DataFrame({"rate": rate}, np.asarray(trials.velocity))


def _read_stages(given: object) -> dict[str, set[int]]:
    listed = settings.mapping(given, "stages").items()
    found = {stage: series.months(months, f"stages, {stage}") for stage, months in listed}
    for one, other in itertools.combinations(found, 2):
        apart = not set(one.split("+")) & set(other.split("+"))
        if apart and (both := found[one] & found[other]):
            raise StudyError(
                f"stages: {one} and {other} both have month {min(both)}, whose fish would be "
                "counted twice. Give it to one of them."
            )
    return found


def facility_counts(
    counts: object,
    trials: object,
    *,
    forebay: str = "SWP",
    transport_error: bool = False,
    priors: bool | Mapping[str, Sequence[float]] = True,
    fixed: Mapping[str, float] | None = None,
    seed: int = 0,
    device: str | None = None,
) -> FacilityCounts:
    """Estimate entrainment from two facilities' counts and mark-recapture trials (Smith 2019).

    Args:
        counts: A row for each facility and month: facility, year, month, count (fish seen, not
            expanded; empty if no samples were taken), subsampling (the share of time sampled),
            velocity and exports. `year` labels the season, so give December the next year's.
        trials: facility, release ("forebay", "intake" or "predator-free"), released, recaptured
            and velocity.
        forebay: The facility that has one.
        transport_error: Estimate sigma_transport. The paper could not, and held it at zero.
        priors, fixed, device: As for `competing_risks`.
        seed: For the draws of the numbers entrained.
    """
    records = read_records(counts, trials, forebay)
    held = stated_values(fixed, NAMES, SIGMAS, "fixed")
    transport_error = settings.flag(transport_error, "transport_error")
    choice = _Choice(
        parameters.chosen_priors(priors, equations.PRIORS, NAMES),
        held if transport_error else {"sigma_transport": 0.0} | held,
        settings.whole_number(seed, "seed", 0),
    )
    task = task_for(records, choice)
    integral = Integral(equations.density, Shape(1, len(task.random) // 3, 3))
    maximum = solving.maximum(integral, task, solving.device_for(device))
    fit = FacilityCounts(records, choice, maximum)
    fit.device = device
    return fit
