"""The diagnostics of a fit, each with a plain verdict. docs/trust.md gives the thresholds."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.checks import each_population, refits, remedies
from maunderderiso.lifecycle.fitted.exact import sampled_error
from maunderderiso.lifecycle.fitted.fit import Fit, pooled_of, require_fit, tables_of
from maunderderiso.lifecycle.fitted.grid_filter import converged_filter
from maunderderiso.lifecycle.fitted.jitter import jitter
from maunderderiso.lifecycle.fitted.one_step import one_step_residuals
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.engines import is_plain
from maunderderiso.lifecycle.study.pooling import POPULATION, population_key
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.reporting.repeats import FOR_A_TEST, too_few
from maunderderiso.tables import settings

OK, CAUTION, NOT_CHECKED = "ok", "caution", "not checked"
LAPLACE = "Laplace error"
# The name of that check, by the approximation that the fit used.
ERROR_OF = {"laplace": LAPLACE, "gauss-newton": "Gauss-Newton error"}
_REMEDIES = {
    **dict.fromkeys(
        ERROR_OF.values(),
        "That can shift an AICc by twice as much. Before choosing between models that are so "
        "close, compare their md.exact_loglik.",
    ),
    "Jittered starts": "See whether the findings hold in other models.",
}
_LAPLACE_ERROR, _RHO, _BIAS_IN_SE, _COVERAGE, _FAILED_SHARE = 1.0, 0.2, 0.5, 0.9, 0.1
# Several tests are made of one fit, so each is at about the 1% level.
_Z99 = 2.576


class _Check(NamedTuple):
    check: str
    verdict: str
    detail: str


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Summarised):
    """What `diagnose` found. The table of a check that was not asked for is empty.

    Attributes:
        table: check, verdict ("ok" or "caution") and detail. A check that cannot be made of
            several populations is "not checked", and their other tables have a column for them.
        laplace_error: The fit's log-likelihood less the exact one. It is NaN if it could not be
            measured, and the table then says why.
        residuals: The indices, with their one-step-ahead residuals. With several populations,
            each is given all their earlier years, and that year's data of those listed before it.
        leave_one_out: The indices, each with its prediction, residual and log score from a refit.
        retrospective: Abundances by peel, and their relative change from the whole fit.
        mohns_rho: By surveyed stage, or by population and stage.
        jitter: Each scattered start's gain in log-likelihood over the fit.
        self_test: Median bias and the coverage of 95% intervals, in simulations from the fit.
    """

    fit: Fit
    table: pd.DataFrame
    laplace_error: float
    residuals: pd.DataFrame
    leave_one_out: pd.DataFrame
    retrospective: pd.DataFrame
    mohns_rho: pd.Series
    jitter: pd.DataFrame
    self_test: pd.DataFrame

    def _parts(self) -> list[Part]:
        lines = [
            f"{check}: {verdict}. {detail}" for check, verdict, detail in self.table.to_numpy()
        ]
        return [f"Diagnostics for {self.fit.study.name}", lines]


def diagnose(
    fit: Fit,
    *,
    leave_one_out: bool = True,
    peels: int = 5,
    jitters: int = 20,
    replicates: int = 100,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Diagnostics:
    """Check a fit's Laplace error, residuals, predictions, stability, optimum and intervals.

    Args:
        fit: A converged fit.
        leave_one_out: Refit without each index in turn.
        peels: How many last years to peel off, one at a time. 0 skips this check, as below.
        jitters: How many scattered starts to try.
        replicates: How many simulations to refit.
        seed: For the jitter, the simulations, and the residuals of zeros and of counts.
        progress, device, threads, client, checkpoint: As for `fit_many`.
    """
    require_fit(fit, "diagnose", converged=True, several=True)
    peels = min(count(peels, "peels", 0), max(fit.study.indices["year"].nunique() - 2, 0))
    leave_one_out = settings.flag(leave_one_out, "leave_one_out")
    jitters, replicates = count(jitters, "jitters", 0), count(replicates, "replicates", 0)
    resources = Resources(device, None, threads, client, checkpoint, progress).following(fit.device)
    fitter = Fitter(fit.study, resources)
    left_out = peeled = scattered = tested = pd.DataFrame()
    rho = pd.Series(dtype=float)
    error, residuals, checks = (
        _on_a_grid(fit) if is_plain(tables_of(fit).layout) else _by_years(fit, seed)
    )
    if leave_one_out and fit.study.populations:
        detail = "It would refit all the populations once for each index of each of them."
        checks.append(_Check("Leave-one-out prediction", NOT_CHECKED, detail))
        leave_one_out = False
    with resources.bar(
        leave_one_out * len(fit.study.indices) + peels + replicates, "Diagnosing"
    ) as bar:
        if leave_one_out:
            left_out = refits.leave_one_out(fit, fitter, bar)
            checks.append(_predictions(fit, left_out))
        if peels:
            peeled = refits.retrospective(fit, peels, fitter, bar)
            rho = refits.mohns_rho(peeled, fit.study)
            checks.append(_peels(rho, peeled))
        if jitters:
            scattered = jitter(tables_of(fit), jitters, generator(seed, 1), fitter.local_device)
            checks.append(_starts(scattered))
        if replicates:
            tested = refits.self_test(fit, replicates, seed, fitter, bar)
            checks.append(_intervals(tested))
    return Diagnostics(
        fit, pd.DataFrame(checks), error, residuals, left_out, peeled, rho, scattered, tested
    )


def _on_a_grid(fit: Fit) -> tuple[float, pd.DataFrame, list[_Check]]:
    """The Laplace error, the residuals, and their checks."""
    try:
        filtered = converged_filter(fit)
    except StudyError as failure:
        return (
            np.nan,
            pd.DataFrame(),
            [_Check("Laplace error and residuals", CAUTION, str(failure))],
        )
    error, table = (
        fit.loglik - filtered.loglik,
        fit.study.indices.assign(residual=filtered.residuals),
    )
    detail = f"The log-likelihood is an approximation, {error:+.3f} from the exact one."
    checks = [
        _verdict(LAPLACE, abs(error) < _LAPLACE_ERROR, detail),
        _residuals(fit, table),
    ]
    return error, table, checks


def _by_years(fit: Fit, seed: int) -> tuple[float, pd.DataFrame, list[_Check]]:
    """The Laplace error, residuals and checks, where the states are too many for a grid."""
    exact = 0.0, _Check(LAPLACE, OK, "There is none, as a brood table's likelihood is exact.")
    solved, several = tables_of(fit), bool(fit.study.populations)
    linear = not several or pooled_of(fit).is_linear(solved.optimum.theta)
    error, first = exact if contents_of(fit.study).is_brood_table and linear else _sampled(fit)
    try:
        found = one_step_residuals(solved, solved.optimum.theta, seed)
    except FloatingPointError:
        detail = "The model's predictions range too widely to compute them."
        detail += " Use leave-one-out." * (not several)
        return error, pd.DataFrame(), [first, _Check("One-step-ahead residuals", CAUTION, detail)]
    table = fit.study.indices.assign(residual=found.indices)
    checks = [first, _residuals(fit, table)]
    for check in (each_population.spreads, each_population.common_years) if several else ():
        checks.append(_verdict(*check(fit, table)))
    return error, table, checks + ([_counts(found.counts)] if len(found.counts) else [])


def _sampled(fit: Fit) -> tuple[float, _Check]:
    check = ERROR_OF[fit.approximation]
    if fit.study.populations:
        detail = (
            "The log-likelihood is an approximation, whose error cannot be measured for several "
            "populations."
        )
        return np.nan, _Check(check, NOT_CHECKED, detail)
    try:
        error, se, blur = sampled_error(fit)
    except StudyError as failure:
        return np.nan, _Check(check, CAUTION, str(failure))
    detail = (
        f"The log-likelihood is an approximation, {error:+.2f} from the exact one, with a Monte "
        f"Carlo standard error of {se:.2f}."
    )
    if blur:
        detail += f" That is for a copy with the more precise data blurred to a CV of {blur:.0%}."
    if abs(abs(error) - _LAPLACE_ERROR) < Z95 * se:
        detail += f" It is too close to the limit of {_LAPLACE_ERROR:g} to say on which side it is."
    return error, _verdict(check, abs(error) + Z95 * se < _LAPLACE_ERROR, detail)


def _counts(z: np.ndarray) -> _Check:
    mean_square = float(np.mean(z**2))
    passed = mean_square * len(z) < chdtri(len(z), 0.01)
    detail = f"Their {len(z)} residuals have a mean square of {mean_square:.2f}; 1 is expected."
    if not passed:
        detail += (
            " The counts vary more than their sample sizes allow. Give a smaller effective n: "
            f"divide it by {mean_square:.1f} or more."
        )
    return _verdict("Counts by stage", passed, detail)


def _verdict(check: str, passed: bool | np.bool_, detail: str, remedy: str = "") -> _Check:
    if passed:
        harmless = " That is too little to change the choice of model." * (
            check in ERROR_OF.values()
        )
        return _Check(check, OK, detail + harmless)
    return _Check(check, CAUTION, f"{detail} {_REMEDIES.get(check, remedy)}".strip())


def _failures(converged: pd.Series) -> str:
    failed = int((~converged).sum())
    return (
        f" {failed} of {len(converged)} refits did not converge, or could not be made."
        if failed
        else ""
    )


def _residuals(fit: Fit, table: pd.DataFrame) -> _Check:
    z, step = table["residual"].to_numpy(), contents_of(fit.study).graph.step
    n, centred = len(z), z - z.mean()
    # Year to year within a survey, which is where a missing driver or a trend would show.
    earlier = table.assign(year=table["year"] + step, previous=centred).drop(columns="residual")
    pairs = table.assign(now=centred).merge(
        earlier, on=[*population_key(table), "year", "stage", "survey"]
    )
    lag = (
        float(np.mean(pairs["now"] * pairs["previous"]) / np.mean(centred**2))
        if len(pairs)
        else 0.0
    )
    worst = table.iloc[int(np.argmax(np.abs(z)))]
    whose, found = f"{worst[POPULATION]}, " if POPULATION in worst else "", {}
    if abs(z.mean()) > _Z99 / np.sqrt(n):
        found["the mean is not 0"] = "Look for a trend that the model lacks."
    if abs(z.std(ddof=1) - 1) > _Z99 / np.sqrt(2 * n):
        wide = z.std(ddof=1) > 1
        found["the spread is not 1"] = remedies.more_error(fit, table) if wide else remedies.LESS
    if abs(lag) * np.sqrt(len(pairs)) > _Z99:
        runs = _runs(pairs, np.sign(lag))
        where = listing(f"{survey} ({r:.2f})" for survey, r in runs.items())
        found[f"they are correlated from year to year, most of all in {where}"] = remedies.runs(fit)
    if abs(worst["residual"]) > np.sqrt(2 * np.log(30 * n)):
        found["the largest is an outlier"] = "Check that index."
    detail = (
        f"Mean {z.mean():.2f}, sd {z.std(ddof=1):.2f}, correlation with the year before {lag:.2f}; "
        f"the largest is {worst['residual']:.1f} ({whose}{worst['survey']}, {worst['year']})."
    )
    return _verdict(
        "One-step-ahead residuals",
        not found,
        detail + (f" Note that {listing(found)}." if found else ""),
        " ".join(found.values()),
    )


def _runs(pairs: pd.DataFrame, sign: float) -> pd.Series:
    """The correlations of the surveys that fail by themselves, or else of the one nearest to it."""
    now, previous = pairs["now"], pairs["previous"]
    terms = pd.DataFrame({"product": now * previous, "square": (now**2 + previous**2) / 2})
    by_survey = terms.groupby(pairs["survey"])
    lags = by_survey["product"].sum() / by_survey["square"].sum()
    scores = sign * lags * by_survey.size() ** 0.5
    return lags[scores >= min(_Z99, scores.max())]


def _predictions(fit: Fit, table: pd.DataFrame) -> _Check:
    z = table["residual"][table["converged"]]
    inside = float((z.abs() < Z95).mean())
    passed = inside >= 0.95 - _Z99 * np.sqrt(0.95 * 0.05 / max(len(z), 1))
    detail = (
        f"{inside:.0%} of the indices fall in their 95% prediction intervals." if len(z) else ""
    )
    short = len(z) and not passed
    remedy = f"Expect intervals to be too short. {remedies.more_error(fit, table)}" if short else ""
    passed &= table["converged"].mean() >= 1 - _FAILED_SHARE
    detail += _failures(table["converged"])
    return _verdict("Leave-one-out prediction", passed, detail, remedy or remedies.FRAGILE)


def _peels(rho: pd.Series, peeled: pd.DataFrame) -> _Check:
    converged = peeled[peeled["peel"] > 0].groupby("peel")["converged"].all()
    whose = "."
    if POPULATION in peeled and rho.notna().any():
        beyond = rho[rho.abs() > _RHO].index.unique(POPULATION)
        whose = ", in the median population."
        whose += f" It is beyond ±{_RHO} in {listing(beyond, 6)}." * bool(len(beyond))
        rho = rho.groupby("stage", sort=False).median()
    values = listing(f"{value:+.2f} for {stage}" for stage, value in rho.dropna().items())
    detail = (f"Mohn's ρ is {values}{whose}" if values else "") + _failures(converged)
    remedy = remedies.DRIFTING if (rho.abs() > _RHO).any() else remedies.FRAGILE
    passed = (rho.abs() <= _RHO).all() and converged.all()
    return _verdict("Retrospective pattern", passed, detail, remedy)


def _starts(table: pd.DataFrame) -> _Check:
    gains = table["gain"][table["converged"]]
    same, higher = int((gains.abs() <= 0.01).sum()), int((gains > 0.01).sum())
    detail = (
        f"{same} of {len(table)} starts returned to the fit, and {higher} found a higher likelihood"
    )
    detail += f" (by {gains.max():.2f}: the fit is a local optimum)." if higher else "."
    return _verdict(
        "Jittered starts",
        not higher and 2 * same >= len(table),
        detail + _failures(table["converged"]),
    )


def _intervals(table: pd.DataFrame) -> _Check:
    if table.empty:
        return _Check("Simulation self-test", CAUTION, "No refit converged. Try a simpler model.")
    good, number = table[["converged", "replicates"]].iloc[0]
    failures = _failures(pd.Series(np.arange(number) < good))
    for few in too_few(good, "refitted simulations", "a test of the intervals", FOR_A_TEST):
        return _Check("Simulation self-test", CAUTION, few + failures)
    floor = _COVERAGE - Z95 * np.sqrt(_COVERAGE * (1 - _COVERAGE) / good)
    short = table["quantity"][table["coverage"] < floor]
    biased = table["quantity"][~(table["bias_in_se"].abs() < _BIAS_IN_SE + 2.5 / np.sqrt(good))]
    detail = (
        f"95% intervals covered the truth {table['coverage'].min():.0%} to "
        f"{table['coverage'].max():.0%} of the time."
    )
    detail += f" They are too short for {listing(short)}." if len(short) else ""
    detail += f" Biased: {listing(biased)}." if len(biased) else ""
    passed = short.empty and biased.empty and good >= (1 - _FAILED_SHARE) * number
    remedy = remedies.FRAGILE if short.empty and biased.empty else remedies.CALIBRATE
    return _verdict("Simulation self-test", passed, detail + failures, remedy)
