"""Intervals whose width is set by refitting the model to simulations of it (bootstrap-t)."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.compute.runtime import Device
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, match_name, spans
from maunderderiso.lifecycle.analysis.scenarios.equilibrium import equilibrium_table, steady_state
from maunderderiso.lifecycle.analysis.scenarios.impact import Impact, replay_of
from maunderderiso.lifecycle.analysis.scenarios.reference_points import benchmarks, reference_table
from maunderderiso.lifecycle.fitted.benchmarks import Benchmarks
from maunderderiso.lifecycle.fitted.estimates import Estimates, with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, require_fit, tables_of
from maunderderiso.lifecycle.fitted.knot_refits import chosen_knots
from maunderderiso.lifecycle.fitted.pooled_estimates import PooledEstimates
from maunderderiso.lifecycle.fitted.replay import Altered
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.fitted.steady_state import Regime, SteadyState
from maunderderiso.lifecycle.fitted.studentised import Refitted, RefittedPool, profile_roots
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.precise_fit import Optimum
from maunderderiso.lifecycle.model.engines import engine_of
from maunderderiso.lifecycle.model.kinds import DEVIATION, SHARE, Parameter
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.study import Study, at_knots
from maunderderiso.optimize.uncertainty import Z95

PARAMETERS, ABUNDANCE, IMPACT, EQUILIBRIUM = "parameters", "abundance", "impact", "equilibrium"
REFERENCE_POINTS = "reference_points"
REPLICATES = 1000
# The key in a table's `attrs` by which a report knows it.
SUBJECT = "intervals"
_FEWEST, _CHUNK, _SLOW_CHUNK, _STREAM = 40, 125, 25, 8
_TAIL, _MANY_FAILURES = 0.025, 0.05

# What a table is of, and the arrays that define it.
Quantity: TypeAlias = tuple[str, *tuple[np.ndarray | None, ...]]
Wanted: TypeAlias = str | Impact | SteadyState | Benchmarks


class _Chunk(NamedTuple):
    study: Study
    spec: Spec
    optimum: Optimum
    quantities: Sequence[Quantity]
    altered: Sequence[Altered | None]
    seed: int
    numbers: range
    device: str | None


def _identity(chunk: _Chunk) -> bytes:
    arrays = [chunk.optimum.theta, *(a for _, *own in chunk.quantities for a in own)]
    arrays += [own.new.to_numpy() for own in chunk.altered if own]
    kinds = [kind for kind, *_ in chunk.quantities]
    words = json.dumps([chunk.spec.key(), kinds, chunk.seed, [*chunk.numbers]])
    data = b"".join(np.asarray(array, float).tobytes() for array in arrays)
    return b"intervals" + prepare(chunk.study, chunk.spec.processes).digest + words.encode() + data


def _deviations(model: Estimates | PooledEstimates) -> list[int]:
    """Each costs one more fit of every replicate, so a population's own is left out."""
    own, free = enumerate(model.described.values()), model.batch.free[0]
    return [at for at, p in own if free[at] and p.kind.fold is DEVIATION and not p.whose]


def _of_parameters(refits: Refitted | RefittedPool, deviations: list[int]) -> np.ndarray:
    return np.column_stack([*refits.parameters(), *map(refits.roots, deviations)])


def _errors(chunk: _Chunk) -> list[list[list[float]]]:
    """For each quantity, a row for each refit that converged."""
    device, by_knots = Device.choose(chunk.device), dict[tuple[tuple[str, float], ...], list[int]]()

    def randoms(numbers: Sequence[int]) -> list[np.random.Generator]:
        return [generator(chunk.seed, _STREAM, number) for number in numbers]

    if chunk.study.populations:
        pool = PooledEstimates(chunk.study, chunk.spec, chunk.optimum, chunk.device)
        refits = RefittedPool(pool, randoms(chunk.numbers), device)
        return [_of_parameters(refits, _deviations(pool)).tolist() if refits.count else []]
    truth = Estimates(chunk.study, chunk.spec, chunk.optimum)
    chosen = chosen_knots(truth, randoms(chunk.numbers), device)
    for number, knots in zip(chunk.numbers, chosen, strict=True):
        by_knots.setdefault(tuple(knots.items()), []).append(number)
    parts = []
    for own, numbers in by_knots.items():
        model = Solved(at_knots(chunk.study, dict(own)), chunk.spec, chunk.optimum)
        parts.append(_errors_of(chunk, truth, Refitted(truth, randoms(numbers), device, model)))
    return [[row for rows in quantity for row in rows] for quantity in zip(*parts, strict=True)]


def _errors_of(chunk: _Chunk, truth: Estimates, refits: Refitted) -> list[list[list[float]]]:
    found = []
    for (kind, *given), altered in zip(chunk.quantities, chunk.altered, strict=True):
        first, second, third = (*given, None, None, None)[:3]
        if not refits.count:
            errors = np.zeros(0)
        elif kind == PARAMETERS:
            errors = _of_parameters(refits, _deviations(truth))
        elif kind == ABUNDANCE:
            errors = refits.abundance()
        elif kind == IMPACT:
            errors = refits.impact(np.asarray(first), second, third, altered)
        else:
            natural = kind == REFERENCE_POINTS
            regime = Regime(np.asarray(first), np.asarray(second).tolist(), third, natural)
            errors = refits.settled(Benchmarks if natural else SteadyState, regime)
        found.append(errors)
    return [np.asarray(errors).tolist() for errors in found]


def _upper_point(values: np.ndarray, tail: float) -> np.ndarray:
    """Each column's upper quantile. The real study counts as a draw, which makes coverage exact."""
    rank = math.ceil((1 - tail) * (len(values) + 1) - 1e-9)
    return np.sort(values, axis=0)[min(rank, len(values)) - 1]


def _range(values: np.ndarray) -> tuple[float, float]:
    return -float(_upper_point(-values, _TAIL)), float(_upper_point(values, _TAIL))


def _multiplier(errors: np.ndarray) -> np.ndarray:
    """Standard errors in a half-width: at least 1.96, as refits near a boundary seem too exact."""
    return np.maximum(_upper_point(errors, 2 * _TAIL), Z95)


def _by_profile(
    fit: Estimates | PooledEstimates, at: int, roots: np.ndarray, device: Device
) -> tuple[float, float]:
    """Where a standard deviation's signed root passes the simulated points, in internal units."""
    roots = roots[~np.isnan(roots)]
    if len(roots) < _FEWEST / 2:
        return -np.inf, np.inf
    # Refits that stop at zero cut off the lower tail. The share above the truth still places it.
    centre = ndtri((np.sum(roots > 0) + 0.5) / (len(roots) + 1))
    lowest, highest = _range(roots)
    low = min(lowest, centre - Z95)
    values, profile = profile_roots(fit, at, device)
    falling = np.maximum.accumulate(-profile)
    ends = np.interp([-max(highest, 0.0), -low], falling, values, right=np.inf)
    with np.errstate(divide="ignore"):
        return tuple(np.log(ends * [not fit.optimum.at_boundary[at], 1]))


def _by_studentising(
    estimate: float, se: float, refitted: np.ndarray, their_se: np.ndarray
) -> tuple[float, float, float]:
    """The ends, and the multiplier. An end is a boundary if the refits often reach that."""
    known, regular = refitted[~np.isnan(refitted)], their_se > 0
    if len(known) < _FEWEST / 2:
        return -np.inf, np.inf, np.nan
    lowest, highest = _range(known)
    if np.isnan(se) or regular.sum() < _FEWEST / 2:
        return min(lowest, estimate), max(highest, estimate), np.nan
    errors = np.abs(refitted - estimate)[regular] / their_se[regular]
    multiplier, limits = float(_multiplier(errors)), refitted[~regular]
    lower = max([estimate - multiplier * se, *limits[limits < estimate]])
    upper = min([estimate + multiplier * se, *limits[limits > estimate]])
    return (
        lowest if lowest in limits else lower,
        highest if highest in limits else upper,
        multiplier,
    )


def _natural_ends(
    own: Parameter | None, row: pd.Series, lower: float, upper: float, k: float
) -> list[float]:
    if own is None:
        return [lower, upper]
    if own.kind is SHARE:  # a share depends on its rivals' parameters too
        middle, ends = (
            logit(row["natural"]),
            logit(row[["natural_lower", "natural_upper"]].tolist()),
        )
        return list(expit(middle + (ends - middle) * k / Z95))
    return sorted(own.natural(end) for end in (lower, upper))


def _parameter_table(
    fit: Estimates | PooledEstimates, errors: np.ndarray, device: Device
) -> pd.DataFrame:
    table, size, deviations = fit.parameters(), len(fit.optimum.theta), _deviations(fit)
    offset, scale = fit.units
    values, se, roots = np.split(errors, [size, 2 * size], axis=1)
    ends, table["multiplier"] = ["lower", "upper", "natural_lower", "natural_upper"], np.nan
    for name, row in table[table.index.isin(fit.names)].iterrows():
        at, k = fit.names.index(name := str(name)), np.nan
        if not fit.batch.free[0, at] or np.isnan(row["estimate"]) or at in fit.inseparable():
            continue
        if at in deviations:
            lower, upper = offset[at] + _by_profile(fit, at, roots[:, deviations.index(at)], device)
        else:
            # The refits' standard errors take their knots as known, so they grow as the fit's did.
            added = fit.knot_covariance[at, at]
            growth = row["se"] / np.sqrt(row["se"] ** 2 - added) if added else 1.0
            refitted = offset[at] + scale[at] * values[:, at], growth * scale[at] * se[:, at]
            lower, upper, k = _by_studentising(row["estimate"], row["se"], *refitted)
        table.loc[name, ends] = [
            lower,
            upper,
            *_natural_ends(fit.described.get(name), row, lower, upper, k),
        ]
        table.loc[name, "multiplier"] = k
    return table


def _widened(table: pd.DataFrame, column: str, multiplier: np.ndarray) -> pd.DataFrame:
    se = table[f"{column}_se"].to_numpy()
    with np.errstate(invalid="ignore"):
        widened = np.where(se > 0, se * multiplier / Z95, 0.0)
        _, lower, upper = with_interval(table[column].to_numpy(), widened)
    return table.assign(lower=lower, upper=upper, multiplier=np.where(se > 0, multiplier, np.nan))


def _settled(regime: Regime) -> Quantity:
    kind = REFERENCE_POINTS if regime.natural else EQUILIBRIUM
    held, chosen, years = regime.held, np.array(regime.chosen, int), regime.years
    return (kind, held, chosen) if years is None else (kind, held, chosen, years)


def calibrated(
    fit: Fit,
    wanted: Sequence[Wanted],
    replicates: int,
    seed: int,
    resources: Resources,
) -> list[pd.DataFrame]:
    """A table for each thing that is `wanted` of one fit, from the same refits."""
    solved, resources = tables_of(fit), resources.following(fit.device)
    quantities: list[Quantity] = [
        (IMPACT, *replay_of(item)[1:4])
        if isinstance(item, Impact)
        else _settled(item.regime)
        if isinstance(item, SteadyState | Benchmarks)
        else (item,)
        for item in wanted
    ]
    numbers = range(count(replicates, "replicates", _FEWEST))
    size = _CHUNK if engine_of(solved.layout).quick else _SLOW_CHUNK
    altered = [replay_of(item).altered if isinstance(item, Impact) else None for item in wanted]
    shared = (fit.study, solved.spec, solved.optimum, quantities, altered, seed)
    chunks = [_Chunk(*shared, numbers[n : n + size], resources.device) for n in numbers[::size]]
    fitter, rows = Fitter(fit.study, resources), [list[list[float]]() for _ in wanted]
    with resources.bar(len(numbers), "Calibrating intervals") as bar:
        for chunk, found in zip(chunks, fitter.map(_errors, chunks, _identity), strict=True):
            for own, more in zip(rows, found, strict=True):
                own += more
            bar.update(len(chunk.numbers))
    failed = len(numbers) - len(rows[0])
    if 2 * failed > len(numbers):
        raise StudyError(
            f"intervals: {failed:,} of {len(numbers):,} studies that were simulated from this fit "
            "could not be fitted, so its intervals cannot be calibrated. Try a simpler model."
        )
    tables = []
    for item, (kind, *_), errors in zip(wanted, quantities, map(np.array, rows), strict=True):
        multiplier = _multiplier(errors)
        if isinstance(item, Impact):
            table = _widened(item.table, "log_ratio", multiplier)
        elif isinstance(item, SteadyState):
            table = equilibrium_table(item, multiplier).assign(multiplier=multiplier[:-1])
        elif isinstance(item, Benchmarks):
            table = reference_table(item, multiplier).assign(multiplier=multiplier)
        elif kind == ABUNDANCE:
            table = _widened(fit.abundance, "log_abundance", multiplier)
        else:
            table = _parameter_table(solved, errors, fitter.local_device)
        tables.append(table.assign(replicates=len(numbers), failed=failed))
        tables[-1].attrs[SUBJECT] = subject_of(fit, item)
    return tables


def subject_of(fit: Fit, item: Wanted) -> tuple[str, str, str, float]:
    """What a table is of: its kind, the scenario or the catch in words, the study and the fit."""
    kind, about = str(item), ""
    if isinstance(item, Impact):
        kind, about = IMPACT, item.description
    elif isinstance(item, SteadyState):
        graph = item.graph
        kind, about = (
            EQUILIBRIUM,
            "".join(graph.stages[graph.links[at].to] for at in item.chosen[:1]),
        )
        if not np.isnan(item.held).all():
            about = f"{about} with stated shares".strip()
    if isinstance(item, Benchmarks):
        kind = REFERENCE_POINTS
    if isinstance(item, SteadyState | Benchmarks) and item.regime.years is not None:
        about = f"{about} in {spans(item.regime.years.tolist())}".strip()
    return kind, about, prepare(fit.study).digest.hex(), fit.loglik


def failure_caution(table: pd.DataFrame) -> list[str]:
    replicates, failed = table[["replicates", "failed"]].iloc[0]
    return [
        f"{failed:,} of the {replicates:,} refits behind the calibrated intervals failed and are "
        "left out, so those intervals may be too short. A simpler model would be safer."
    ] * bool(failed > _MANY_FAILURES * replicates)


def intervals(
    fit: Fit | Impact,
    of: str = PARAMETERS,
    *,
    maximize: str | None = None,
    shares: Mapping[str, Mapping[str, float]] | None = None,
    years: Sequence[int] | None = None,
    replicates: int = REPLICATES,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """95% intervals that are calibrated by refitting the model to studies simulated from it.

    They allow for a short series and for many parameters. They take the model itself as given.

    Args:
        fit: A converged fit, or what `impact` returned.
        of: For a fit: "parameters", "abundance", "equilibrium" or "reference_points". For
            several populations, only the first.
        maximize, shares: As for `equilibrium`.
        years: As for `equilibrium` or `reference_points`.
        replicates: How many studies to simulate.
        seed: The same seed gives the same table, wherever it runs.
        progress, device, threads, client, checkpoint: As for `fit_many`.

    Returns:
        The table that the fit, the impact or `equilibrium` gives, with new limits and three more
        columns. `multiplier` is the number of standard errors that takes the place of 1.96, where
        one does. `failed` is how many of the `replicates` did not converge, and were left out.
    """
    of = match_name(
        of, (PARAMETERS, ABUNDANCE, EQUILIBRIUM, REFERENCE_POINTS), "table", "intervals, of"
    )
    used = require_fit(
        fit.fit if isinstance(fit, Impact) else fit, "intervals", converged=True, several=True
    )
    if used.study.populations and (isinstance(fit, Impact) or of != PARAMETERS):
        raise StudyError(
            "intervals: for several populations, only the parameters can be calibrated. Each "
            "simulated study draws new populations, which say nothing of a real one's own numbers. "
            "Use the usual intervals, or `sample` for its abundances."
        )
    if isinstance(fit, Impact) and of != PARAMETERS:
        raise StudyError(f"intervals: give a fit for its {of}, or an impact with no 'of'.")
    if of != EQUILIBRIUM and (maximize is not None or shares is not None):
        raise StudyError("intervals: maximize and shares go with of='equilibrium'.")
    item: Wanted = of
    if of == EQUILIBRIUM:
        item = steady_state(used, maximize, shares, years)
    elif of == REFERENCE_POINTS:
        item = benchmarks(used, years)
    elif years is not None:
        raise StudyError("intervals: years go with of='equilibrium' or of='reference_points'.")
    resources = Resources(device, None, threads, client, checkpoint, progress)
    wanted = [fit if isinstance(fit, Impact) else item]
    return calibrated(used, wanted, replicates, seed, resources)[0]
