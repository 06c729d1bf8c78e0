"""A study as arrays in internal units.

Abundance is in units of its stage's mean, and each effect's column is centred and scaled, so
the optimiser meets the same numbers whatever units the study uses.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Bool, Float, Int

from covariates.effects import SIGNS, TIMINGS
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.model.layout import (
    MEAN_FITTED,
    MEAN_INDEX,
    Extras,
    Grid,
    Layout,
    Observations,
    Terms,
)
from maunderderiso.lifecycle.model.levels import Levels, rough_levels
from maunderderiso.lifecycle.model.observations import is_lognormal
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.lifecycle.study.surveys import ESTIMATE

_USUAL_EFFECT_SLOTS, _FEW_TRANSITIONS = 16, 5
# With no se, τ = 0 would divide by zero, so an index has at least this relative variance. The
# sweep by years subtracts terms as large as its reciprocal, and so needs the larger figure.
_LEAST_VARIANCE, LEAST_VARIANCE_BY_YEARS = 1e-9, 1e-7


class Rough(NamedTuple):
    """A steady state to start from: the parameters other than effects, and a year's outputs."""

    theta: Float[np.ndarray, "*fit parameter"]
    outputs: Float[np.ndarray, "*fit output"]


@dataclass(frozen=True)
class Prepared:
    """`terms`, `spread` and `sign` have a row per candidate, then a blank one for empty slots."""

    layout: Layout
    observations: Observations
    extras: Extras | None
    rough: Rough | None
    # The survey in each cell, or "".
    survey_grid: Grid[str]
    log_unit: Float[np.ndarray, "stage"]
    # The log-likelihood's constants, the change of units among them.
    constant: float
    terms: Terms
    spread: Float[np.ndarray, "candidate"]
    sign: Int[np.ndarray, "candidate"]
    effect_names: tuple[str, ...]
    # Names of the parameters other than effects, and reported − internal value for each.
    names: tuple[str, ...]
    offset: Float[np.ndarray, "parameter"]
    n: int
    leaving: tuple[str, ...]
    # For each row of the indices: its (rank, state), and the index that is 1 in internal units.
    cells: tuple[Int[np.ndarray, "row"], Int[np.ndarray, "row"]]
    unit: Float[np.ndarray, "row"]

    @cached_property
    def log_unit_ratio(self) -> Float[np.ndarray, "transition"]:
        source, to, _ = np.array(self.layout.graph.links[: self.layout.transitions]).T
        return self.log_unit[source] - self.log_unit[to]

    @cached_property
    def unscaled(self) -> list[tuple[set[int], list[str]]]:
        """The sets of stages whose scale no survey fixes, each with the surveys that see it."""
        found, seen = (
            [],
            list(zip(self.layout.watched, zip(*self.survey_grid, strict=True), strict=True)),
        )
        for stages in self.layout.graph.scales(self.layout.counted):
            own = [name for stage, names in seen if stage in stages for name in names if name]
            elsewhere = {name for stage, names in seen if stage not in stages for name in names}
            if all(f"log_q_{name}" in self.names and name not in elsewhere for name in own):
                found.append((stages, own))
        return found

    @cached_property
    def digest(self) -> bytes:
        """Equal for two studies only if every model of them has the same likelihood."""
        sd = self.layout.initial_sd[0]
        return self._hash(self.constant, self._arrays) + (repr(sd).encode() if sd else b"")

    @cached_property
    def subject(self) -> bytes:
        """What a checkpoint folder knows its study by, without the bits that processors vary in."""
        return self._hash(0.0, (np.round(array, 8) + 0.0 for array in self._arrays))

    @property
    def _arrays(self) -> list[np.ndarray]:
        arrays = (*self.observations, *self.terms, self.spread, self.sign, self.offset)
        return [np.asarray(array) for array in (*arrays, *(self.extras or ()))]

    def _hash(self, constant: float, arrays: Iterable[np.ndarray]) -> bytes:
        layout = self.layout
        words = repr((layout, constant, self.effect_names, self.names))
        if not layout.plain:
            words += repr((layout.graph, layout.initial_sd, layout.counted, layout.survey_of))
        return hashlib.sha256(b"".join([words.encode(), *(a.tobytes() for a in arrays)])).digest()


_CACHE: WeakKeyDictionary[Study, dict[bool, Prepared]] = WeakKeyDictionary()


def prepare(study: Study, memory: object = ()) -> Prepared:
    """For the models that have some `memory`, or for those that have none.

    These differ for a chain and for a life cycle of many transitions, which are much faster to fit
    without room for it. Any other has one program for both.
    """
    own, known = contents_of(study), _CACHE.setdefault(study, {})
    scalar = own.graph.is_chain and not own.compositions
    cheap = not scalar and own.graph.transitions <= _FEW_TRANSITIONS
    room = bool(memory or own.autocorrelated or cheap)
    if room not in known:
        known[room] = _prepare(own, room)
    return known[room]


def _estimated(study: Contents, setting: str) -> list[str]:
    return [name for name, survey in study.surveys.items() if getattr(survey, setting) == ESTIMATE]


def _survey_order(study: Contents) -> list[str]:
    return list(dict.fromkeys([*_estimated(study, "catchability"), *study.surveys]))


def _layout(study: Contents, by_stage: list[list[str]], memory: bool) -> tuple[Layout, Grid[str]]:
    graph, with_q = study.graph, _estimated(study, "catchability")
    sources = [link.source for link in graph.links[: graph.transitions]]
    watched = tuple(s for s, names in enumerate(by_stage) if names or s in sources)
    ranks = max(map(len, by_stage))
    grid = tuple(tuple([*by_stage[s], *[""] * ranks][r] for s in watched) for r in range(ranks))
    first = next(filter(None, grid[0]))

    def positions(names: list[str]) -> Grid[int]:
        return tuple(tuple(names.index(n) if n in names else -1 for n in row) for row in grid)

    def unit_q(own: list[str]) -> int:
        if not {*own} <= {*with_q}:
            return MEAN_INDEX
        rescaled = own and graph.is_chain and study.surveys[own[0]].power == 1
        return with_q.index(own[0]) if rescaled else MEAN_FITTED

    effects = study.design.effects.values()
    # An empty cell follows the first survey, so that a study with one error form computes one.
    layout = Layout(
        years=len(study.years),
        logistic=tuple(name in study.logistic for name in graph.leaving),
        lognormal=tuple(
            tuple(study.surveys[name or first].error == "lognormal" for name in row) for row in grid
        ),
        q_of=positions(with_q),
        tau_of=positions(_estimated(study, "extra_sd")),
        unit_q=tuple(unit_q(by_stage[s]) for s in sources),
        effect_slots=min(len(effects), _USUAL_EFFECT_SLOTS) or 1,
        constrained=False,
        graph=graph,
        initial_sd=tuple(study.initial_sd.values()),
        watched=watched,
        counted=tuple(tuple(study.stages.index(str(s)) for s in t) for t in study.compositions),
        power_of=positions(_estimated(study, "power")),
        survey_of=positions(_survey_order(study)) if any(e.survey for e in effects) else (),
        censored=any(survey.detection_limit for survey in study.surveys.values()),
        memory=memory,
    )
    return layout, grid


def _prepare(study: Contents, memory: bool) -> Prepared:
    stages, table = study.stages, study.indices
    stage = np.array([stages.index(name) for name in table["stage"].tolist()])
    survey = np.array(table["survey"].tolist())
    by_stage = [sorted(set(survey[stage == s].tolist())) for s in range(len(stages))]
    layout, grid = _layout(study, by_stage, memory)
    levels = None if layout.scalar and all(by_stage) else rough_levels(study)
    mean, q = _units(study, stage, survey, levels)
    unit = mean[stage] * np.array([q[name] for name in survey.tolist()])
    tau_unit = {
        name: unit[survey == name].mean() if study.surveys[name].error == "normal" else 1.0
        for name in _estimated(study, "extra_sd")
    }
    rank = np.array([by_stage[s].index(name) for s, name in zip(stage, survey, strict=True)])
    year = np.searchsorted(study.years, table["year"].to_numpy())
    cells = (rank, year * len(layout.watched) + np.searchsorted(layout.watched, stage))
    observations, censored, constant = _observations(study, layout, cells, unit, tau_unit)
    counts, sample_size, of_counts = _counts(study, layout)
    log_unit = np.log(mean)
    offsets = _parameters(study, layout, log_unit, q, tau_unit)
    effects = study.design.effects
    for name in set(effects) & set(offsets):
        raise StudyError(f"{study.at('candidates')}: '{name}' names a parameter. Rename it.")
    sign = np.array([SIGNS[effect.sign] for effect in effects.values()] + [0])
    terms, spread = _terms(study, layout, sign)
    offset = np.array(list(offsets.values()))
    return Prepared(
        layout=layout,
        observations=observations,
        extras=None if layout.plain else Extras(log_unit, censored, counts, sample_size),
        rough=_rough(layout, levels, log_unit, offset) if levels and not layout.scalar else None,
        survey_grid=grid,
        log_unit=log_unit,
        constant=constant + of_counts,
        terms=terms,
        spread=spread,
        sign=sign,
        effect_names=tuple(effects),
        names=tuple(offsets),
        offset=offset,
        n=study.n,
        leaving=study.graph.leaving,
        cells=cells,
        unit=unit,
    )


def _parameters(
    study: Contents,
    layout: Layout,
    log_unit: np.ndarray,
    q: dict[str, float],
    tau_unit: dict[str, float],
) -> dict[str, float]:
    """Each parameter's name, and its reported less its internal value, in the order of `Blocks`."""
    graph, names = study.graph, study.stages
    links = graph.links[: graph.transitions]
    # A transition's output is in the units of the stage that it arrives at.
    output = dict(enumerate(log_unit)) | {source: log_unit[to] for source, to, _ in links}
    found = [
        ("log_initial" if graph.is_chain else f"log_initial_{names[s]}", output[s])
        for s in graph.reach
    ]
    found += [
        (f"logit_a_{names[s]}", 0.0) if logistic else (f"log_a_{names[s]}", output[s] - log_unit[s])
        for (s, _, _), logistic in zip(links, layout.logistic, strict=True)
    ]
    found += [(f"log_b_{names[s]}", -log_unit[s]) for s, _, _ in links]
    found += [(f"log_{kind}_{s}", 0.0) for kind in ("minus_gamma", "sigma") for s in graph.leaving]
    surveys = {f"log_q_{name}": q[name] for name in _estimated(study, "catchability")}
    surveys |= {f"log_tau_{name}": unit for name, unit in tau_unit.items()}
    found += zip(surveys, np.log(list(surveys.values())), strict=True)
    shared = (graph.links[at] for at in graph.shares)
    found += [(f"logit_share_{names[source]}_{names[to]}", 0.0) for source, to, _ in shared]
    found += [(f"log_spread_{names[split.source]}", 0.0) for split in graph.varying]
    found += [
        (f"log_weight_{names[total]}_{names[part]}", log_unit[total] - log_unit[part])
        for part, total, _ in graph.weighted
    ]
    found += [(f"power_{name}", 0.0) for name in _estimated(study, "power")]
    found += [(f"atanh_rho_{stage}", 0.0) for stage in graph.leaving * layout.memory]
    if len(offsets := dict(found)) < len(found):
        twice = next(name for name in offsets if [n for n, _ in found].count(name) > 1)
        raise StudyError(f"{study.at('stages')}: two parameters would be {twice}. Rename a stage.")
    return offsets


def _units(
    study: Contents, stage: np.ndarray, survey: np.ndarray, levels: Levels | None
) -> tuple[np.ndarray, dict[str, float]]:
    """Each stage's mean abundance, and each survey's catchability or a first guess at it."""
    index, with_q = study.indices["index"].to_numpy(), _estimated(study, "catchability")
    q = {n: float(s.catchability) for n, s in study.surveys.items() if n not in with_q}
    known = np.array([q.get(name, np.nan) for name in survey.tolist()])
    mean = np.empty(len(study.stages))
    for s in range(len(mean)):
        scaled = (index / known)[(stage == s) & ~np.isnan(known)]
        if scaled.any():
            mean[s] = scaled.mean()
        elif levels is None or (study.graph.is_chain and index[stage == s].any()):
            mean[s] = index[stage == s].mean()
        else:
            mean[s] = np.exp(levels.stages[s])
    for name in with_q:
        q[name] = float((index / mean[stage])[survey == name].mean()) or 1.0
    return mean, q


def _rough(layout: Layout, levels: Levels, log_unit: np.ndarray, offset: np.ndarray) -> Rough:
    graph, parts, theta = layout.graph, layout.slices, np.zeros(len(offset))
    flows = levels.flows - log_unit[[link.to for link in graph.links]]
    level = levels.stages - log_unit
    output = dict(enumerate(level))
    for at, (source, _, _) in enumerate(graph.links[: graph.transitions]):
        theta[parts.a.start + at], output[source] = flows[at] - level[source], flows[at]
    theta[parts.initial] = [output[stage] for stage in graph.reach]
    theta[parts.share] = [
        levels.flows[at] - levels.flows[split.links[-1]]
        for split in graph.splits
        for at in split.links[:-1]
    ]
    theta[parts.weight] = np.exp(0.5 * (levels.weights - offset[parts.weight]))
    counted = (levels.stages[list(stages)] for stages in layout.counted)
    outputs = [
        np.zeros(layout.pipeline.linear),
        flows[list(graph.lagged)],
        level[list(layout.watched)],
    ]
    return Rough(theta, np.concatenate([*outputs, *(x - np.logaddexp.reduce(x) for x in counted)]))


class Measured(NamedTuple):
    """Indices in internal units. `divisor` is their Jacobian: the index, under lognormal error."""

    value: Float[np.ndarray, "*draw row"]
    variance: Float[np.ndarray, "*draw row"]
    below: Bool[np.ndarray, "*draw row"]
    divisor: Float[np.ndarray, "*draw row"]


def measured(
    study: Contents, layout: Layout, unit: np.ndarray, index: np.ndarray, se: np.ndarray
) -> Measured:
    """For the study's own indices, or for others in their place."""
    surveys = [study.surveys[name] for name in study.indices["survey"].tolist()]
    limit = np.array([survey.detection_limit or 0.0 for survey in surveys])
    lognormal = np.array([survey.error == "lognormal" for survey in surveys])
    extra = np.array([0.0 if s.extra_sd == ESTIMATE else s.extra_sd for s in surveys])
    below = (index == 0) & (limit > 0)
    index = np.where(below, limit, index)
    divisor = np.where(lognormal, index, unit)
    relative = (np.nan_to_num(se) / divisor) ** 2
    variance = np.where(lognormal, np.log1p(relative) + extra**2, relative + (extra / unit) ** 2)
    size = np.where(lognormal, 1.0, np.clip(index / unit, 1e-2, 1.0))
    if layout.scalar:
        variance = np.where(variance > 0, variance, _LEAST_VARIANCE * size**2)
    else:
        variance = np.maximum(variance, LEAST_VARIANCE_BY_YEARS * size**2)
    value = np.where(lognormal, np.log(divisor / unit), index / unit)
    return Measured(value, variance, below, divisor)


def _observations(
    study: Contents,
    layout: Layout,
    place: tuple[np.ndarray, np.ndarray],
    unit: np.ndarray,
    tau_unit: dict[str, float],
) -> tuple[Observations, np.ndarray, float]:
    """With the cells that are below a detection limit, and the log-likelihood's constant."""
    names, lognormal = study.indices["survey"].tolist(), is_lognormal(layout)[place]
    index, se = (study.indices[name].to_numpy() for name in ("index", "se"))
    values, variance, below, divisor = measured(study, layout, unit, index, se)
    shape = (len(layout.lognormal), layout.years * len(layout.watched))
    value, spread, present, of_tau, censored = np.zeros((5, *shape))
    spread += 1
    value[place] = values
    spread[place], present[place], censored[place] = variance, 1.0, below
    of_tau[place] = np.where(lognormal, 1.0, [tau_unit.get(name, 0.0) for name in names] / unit)
    constant = -np.sum(np.log(divisor[~below])) - 0.5 * np.sum(~below) * np.log(2 * np.pi)
    if not tau_unit:  # otherwise the variances depend on the parameters, and are summed with them
        constant -= 0.5 * np.sum(np.log(variance[~below]))
    return Observations(value, spread, present, of_tau), censored, float(constant)


def _counts(study: Contents, layout: Layout) -> tuple[np.ndarray, np.ndarray, float]:
    """With the multinomial's constant, and the n that `count_misfit` adds."""
    counts, sample_size = np.zeros((2, sum(map(len, layout.counted)), layout.before + layout.years))
    first, constant = 0, 0.0
    for table in study.compositions:
        values, years = (
            table.to_numpy().T,
            layout.before + np.searchsorted(study.years, table.index),
        )
        rows, first, totals = (
            slice(first, first + len(values)),
            first + len(values),
            values.sum(axis=0),
        )
        counts[rows, years], sample_size[rows, years] = values, totals
        constant += sum(n + math.lgamma(n + 1) for n in totals.tolist())
        constant -= sum(math.lgamma(count + 1) for count in values.ravel().tolist())
    return counts, sample_size, constant


def _terms(study: Contents, layout: Layout, sign: np.ndarray) -> tuple[Terms, np.ndarray]:
    effects, surveys = list(study.design.effects.values()), _survey_order(study)
    columns = study.design.columns(study.covariates, list(study.design.effects), study.years)
    read = np.zeros(columns.shape, bool)
    for row, effect in zip(read, effects, strict=True):
        row[np.searchsorted(study.years, study.acting_years(effect))] = True
    mean, spread = columns.mean(axis=1, where=read), columns.std(axis=1, where=read)
    spread = np.where(spread > 1e-12 * np.abs(mean), spread, 1.0)
    # A known catchability has no parameter to take up the centre.
    mean[[bool(e.survey) and study.surveys[e.survey].catchability != ESTIMATE for e in effects]] = 0
    columns = (columns - mean[:, None]) / spread[:, None]
    leaving = study.graph.leaving
    place = [surveys.index(e.survey) if e.survey else leaving.index(e.from_stage) for e in effects]
    terms = Terms(
        column=np.vstack([read * columns, 0.0 * study.years]),
        centre=np.append(mean / spread, 0.0),
        place=np.array([*place, -1]),
        timing=np.array([TIMINGS.index(effect.timing) for effect in effects] + [0]),
        bound=sign * np.array([effect.bounded for effect in effects] + [False], float),
    )
    return terms, np.append(spread, 1.0)
