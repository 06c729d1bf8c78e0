"""A study as arrays in internal units.

Abundance is in units of its stage's mean, and each effect's column is centred and scaled, so
the optimiser meets the same numbers whatever units the study uses.
"""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int

from covariates.effects import SIGNS, TIMINGS
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.model.counts import count_arrays
from maunderderiso.lifecycle.model.engines import CHAIN, choose_engine, is_plain
from maunderderiso.lifecycle.model.indices import index_arrays
from maunderderiso.lifecycle.model.kinds import Parameter, Units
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
from maunderderiso.lifecycle.model.observation_set import Places
from maunderderiso.lifecycle.model.observation_sets import SETS
from maunderderiso.lifecycle.model.processes import processes_for
from maunderderiso.lifecycle.model.year import NO_INPUT, logged_inputs
from maunderderiso.lifecycle.study.contents import GAUSS_NEWTON, Contents
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.study import Study, contents_of, members_of
from maunderderiso.lifecycle.study.surveys import ESTIMATE, SURVIVAL, form_of

_USUAL_EFFECT_SLOTS, _FEW_TRANSITIONS = 16, 5
# Each slot of a varying effect widens the border of every population.
_POOLED_EFFECT_SLOTS = 6
_PLAIN_NOISE = Processes()


class Rough(NamedTuple):
    """A steady state to start from: the parameters other than effects, and a year's outputs."""

    theta: Float[np.ndarray, "*fit parameter"]
    outputs: Float[np.ndarray, "*fit output year"]


class Roster(NamedTuple):
    """Of several populations: each one's name, group, log size, and surveys."""

    names: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    log_sizes: tuple[float, ...] = ()
    surveys: tuple[tuple[str, ...], ...] = ()
    # For each candidate, the survey whose catchability it acts on, or "".
    acted_on: tuple[str, ...] = ()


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
    # Those other than effects, by name and in the order of θ.
    parameters: dict[str, Parameter]
    n: int
    leaving: tuple[str, ...]
    places: Places
    # The study, if it leaves any knot open, and the rows of `terms` made so far for other knots.
    knotted: Contents | None = None
    knot_rows: dict[tuple[object, ...], tuple[Terms, np.ndarray]] = field(default_factory=dict)
    # Each population's, in a study of several.
    members: tuple["Prepared", ...] = ()
    roster: Roster = field(default_factory=Roster)
    _present: dict[tuple[tuple[str, ...], Processes], list[bool]] = field(default_factory=dict)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    @cached_property
    def choices(self) -> dict[str, tuple[float, ...]]:
        """By effect, the values that an estimated knot may take."""
        return self.knotted.design.choices if self.knotted else {}

    @cached_property
    def known_names(self) -> set[str]:
        return {
            *self.names,
            *self.effect_names,
            *(p.natural_name for p in self.parameters.values()),
        }

    @cached_property
    def offset(self) -> Float[np.ndarray, "parameter"]:
        """Each parameter's reported value less its internal one."""
        return np.array([parameter.offset for parameter in self.parameters.values()])

    def present(self, forms: tuple[str, ...], processes: Processes) -> list[bool]:
        """Which of the parameters a model has."""

        def has(kind: kinds.Kind, about: tuple[str, ...], *_: object) -> bool:
            if kind.in_form:
                return kind.in_form(DENSITY_FORMS[forms[self.leaving.index(about[0])]])
            return not kind.process or about[0] in getattr(processes, kind.process)

        if (key := (forms, processes)) not in self._present:
            self._present[key] = [has(*parameter) for parameter in self.parameters.values()]
        return self._present[key]

    @cached_property
    def log_unit_ratio(self) -> Float[np.ndarray, "transition"]:
        source, to, _ = np.array(self.layout.graph.links[: self.layout.transitions]).T
        return self.log_unit[source] - self.log_unit[to]

    @cached_property
    def unscaled(self) -> list[tuple[set[int], list[str]]]:
        """The sets of stages whose scale no survey fixes, each with the surveys that see it."""
        graph, found = self.layout.graph, []
        seen = list(zip(self.layout.watched, zip(*self.survey_grid, strict=True), strict=True))
        # A survival that is measured with a known catchability ties two scales together.
        tied = [
            graph.links[k - graph.size][:2]
            for k, names in seen
            if k >= graph.size and any(n and kinds.Q.name(n) not in self.names for n in names)
        ]
        for stages in graph.scales([*self.layout.counted, *tied]):
            own = [name for stage, names in seen if stage in stages for name in names if name]
            elsewhere = {name for stage, names in seen if stage not in stages for name in names}
            loose = all(kinds.Q.name(name) in self.names and name not in elsewhere for name in own)
            if loose and stages.isdisjoint(graph.inputs):
                found.append((stages, own))
        return found

    @cached_property
    def digest(self) -> bytes:
        """Equal for two studies only if every model of them has the same likelihood."""
        arrays = (*self.observations, *self.terms, self.spread, self.sign, self.offset)
        raw = [own.read for own in self.knotted.design.knotted.values()] if self.knotted else []
        extras = (array for array in self.extras or () if array is not None)
        data = [np.asarray(array).tobytes() for array in (*arrays, *extras, *raw)]
        data += [member.digest for member in self.members]
        words = json.dumps(
            [asdict(self.layout), self.constant, self.effect_names, self.names, self.roster]
        )
        return hashlib.sha256(b"".join([words.encode(), *data])).digest()


_CACHE: WeakKeyDictionary[Study, dict[Processes, Prepared]] = WeakKeyDictionary()


def prepare(study: Study, processes: Processes = _PLAIN_NOISE) -> Prepared:
    """For the models that have these error processes, and for others that can share a program.

    A chain and a life cycle of many transitions are much faster to fit without room for memory.
    Any other has one program for the models with it and those without.
    """
    own, known = contents_of(study), _CACHE.setdefault(study, {})
    wanted = processes.joined(own.processes)
    cheap = choose_engine(own, wanted) is not CHAIN and own.graph.transitions <= _FEW_TRANSITIONS
    # The sweep needs something to send ahead, which without a lag can only be the last errors.
    remembers = bool(wanted.autocorrelated or cheap or not own.graph.lagged)
    together = bool(wanted.synchronous and (own.members or own.whole))
    room = Processes(
        *(own.graph.leaving * has for has in (remembers, bool(wanted.drifting), together))
    )
    if room not in known:
        known[room] = _prepare_all(own, room) if own.members else _prepare(own, room)
    return known[room]


def _prepare_all(study: Contents, room: Processes) -> Prepared:
    """The first population's, which has every name and shape, with all of theirs as `members`."""
    members = tuple(prepare(member, room) for member in members_of(study).values())
    n, constant = sum(own.n for own in members), sum(own.constant for own in members)
    about, seen = (
        study.about,
        (tuple(own.indices["survey"].unique()) for own in study.members.values()),
    )
    roster = Roster(
        tuple(about.index),
        tuple(about["group"]),
        tuple(np.log(about["size"])),
        tuple(seen),
        tuple(e.survey or "" for e in study.design.effects.values()),
    )
    # A coefficient is in units of its column's usual spread, and its bound holds for their mean.
    terms = members[0].terms._replace(bound=_bounds(study, members[0].sign))
    spread = np.median([own.spread for own in members], axis=0)
    return replace(
        members[0],
        members=members,
        roster=roster,
        n=n,
        constant=constant,
        terms=terms,
        spread=spread,
    )


_RATIOS: WeakKeyDictionary[Contents, np.ndarray] = WeakKeyDictionary()


def _usual_ratios(whole: Contents) -> np.ndarray:
    """Each transition's median log output for its input, in the best observed populations."""
    if whole not in _RATIOS:
        members, graph = list(whole.members.values()), whole.graph
        seen = [len(own.indices[["stage", "survey"]].drop_duplicates()) for own in members]
        best = [rough_levels(own) for own, n in zip(members, seen, strict=True) if n == max(seen)]
        sources = [link.source for link in graph.links[: graph.transitions]]
        ratios = [own.flows[: graph.transitions] - own.stages[sources] for own in best]
        _RATIOS[whole] = np.median(ratios, axis=0)
    return _RATIOS[whole]


def _survey_order(study: Contents) -> list[str]:
    return list(dict.fromkeys([*study.estimating("catchability"), *study.surveys]))


def _layout(
    units: Units, by_stage: list[list[str]], blocks: dict[str, list[Parameter]]
) -> tuple[Layout, Grid[str]]:
    study = units.study
    graph, with_q = study.graph, study.estimating("catchability")
    sources = [link.source for link in graph.links[: graph.transitions]]
    watched = tuple(
        s for s, names in enumerate(by_stage) if names or s in (*sources, *graph.crowders)
    )
    ranks = max(map(len, by_stage))
    grid = tuple(tuple([*by_stage[s], *[""] * ranks][r] for s in watched) for r in range(ranks))
    first = next(filter(None, grid[0]))

    def positions(names: list[str]) -> Grid[int]:
        return tuple(tuple(names.index(n) if n in names else -1 for n in row) for row in grid)

    def unit_q(stage: int) -> int:
        if stage in graph.inputs or not {*(own := by_stage[stage])} <= {*with_q}:
            return MEAN_INDEX
        rescaled = own and graph.is_chain and study.surveys[own[0]].power == 1
        return with_q.index(own[0]) if rescaled else MEAN_FITTED

    effects = study.design.effects.values()
    # An empty cell follows the first survey, so that a study with one error form computes one.
    layout = Layout(
        years=len(study.years),
        logistic=tuple(name in study.logistic for name in graph.leaving),
        engine=choose_engine(study, units.room).name,
        gauss_newton=study.approximation == GAUSS_NEWTON,
        blocks=tuple((block, len(own)) for block, own in blocks.items()),
        processes=processes_for(graph, units.room),
        errors=tuple(tuple(study.surveys[name or first].error for name in row) for row in grid),
        q_of=positions(with_q),
        tau_of=positions(study.estimating("extra_sd")),
        unit_q=tuple(map(unit_q, graph.crowders)),
        effect_slots=min(
            study.effect_slots or len(effects),
            _POOLED_EFFECT_SLOTS if study.whole else _USUAL_EFFECT_SLOTS,
        )
        or 1,
        constrained=False,
        graph=graph,
        initial_sd=tuple(study.initial_sd.values()),
        watched=watched,
        counted=tuple(tuple(study.stages.index(str(s)) for s in t) for t in study.compositions),
        power_of=positions(study.estimating("power")),
        survey_of=positions(_survey_order(study)) if any(e.survey for e in effects) else (),
        censored=any(survey.detection_limit for survey in study.surveys.values()),
    )
    return layout, grid


def _subjects(study: Contents) -> tuple[np.ndarray, np.ndarray]:
    """What each index is of, numbered as in `Layout.watched`; and its survey."""
    graph, rows = study.graph, study.indices[["stage", "survey"]].to_numpy().tolist()
    subjects = [
        graph.size + graph.leaving.index(stage)
        if study.surveys[name].measures == SURVIVAL
        else study.stages.index(stage)
        for stage, name in rows
    ]
    return np.array(subjects), np.array([name for _, name in rows])


def _prepare(study: Contents, room: Processes) -> Prepared:
    table, graph = study.indices, study.graph
    stage, survey = _subjects(study)
    # A population has a place for every survey of the study, so that all share one layout.
    of_all, in_all = _subjects(study.whole) if study.whole else (stage, survey)
    by_stage = [
        sorted(set(in_all[of_all == s].tolist())) for s in range(graph.size + graph.transitions)
    ]
    engine = choose_engine(study, room)
    # A chain with every stage surveyed needs no steady state, for its units or for its start.
    levels = (
        None
        if engine is CHAIN and all(by_stage[: graph.size])
        else rough_levels(study, _usual_ratios(study.whole) if study.whole else None)
    )
    mean, q = _units(study, stage, survey, levels)
    unit = mean[stage] * np.array([q[name] for name in survey.tolist()])
    tau_unit = {
        name: 1.0
        if form_of(study.surveys[name]).on_log_scale or name not in survey
        else unit[survey == name].mean()
        for name in study.estimating("extra_sd")
    }
    log_unit, with_q = (
        np.log(mean[: graph.size]),
        {name: q[name] for name in study.estimating("catchability")},
    )
    blocks = kinds.parameters_by_block(units := Units(study, log_unit, with_q, tau_unit, room))
    layout, grid = _layout(units, by_stage, blocks)
    rank = np.array([by_stage[s].index(name) for s, name in zip(stage, survey, strict=True)])
    year = np.searchsorted(study.years, table["year"].to_numpy())
    cells = (rank, year * len(layout.watched) + np.searchsorted(layout.watched, stage))
    places = Places(cells, unit, engine.floored)
    observations, censored, constant = index_arrays(study, layout, places, tau_unit)
    counts, sample_size, of_counts = count_arrays(study, layout)
    effects, parameters = study.design.effects, _by_name(study, blocks)
    sign = np.array([SIGNS[effect.sign] for effect in effects.values()] + [0])
    terms, spread = terms_of(study, layout, sign)
    offset = np.array([parameter.offset for parameter in parameters.values()])
    return Prepared(
        layout=layout,
        observations=observations,
        extras=None
        if is_plain(layout)
        else Extras(
            log_unit,
            censored,
            counts,
            sample_size,
            logged_inputs(layout, log_unit, study.amounts()),
            np.array([float(study.first)]) if study.whole else None,
        ),
        rough=_rough(study, layout, levels, log_unit, offset)
        if levels and engine is not CHAIN
        else None,
        survey_grid=grid,
        log_unit=log_unit,
        constant=constant + of_counts,
        terms=terms,
        spread=spread,
        sign=sign,
        effect_names=tuple(effects),
        parameters=parameters,
        n=sum(own.n(study) for own in SETS),
        leaving=study.graph.leaving,
        places=places,
        knotted=study if study.design.knotted else None,
    )


def _by_name(study: Contents, blocks: dict[str, list[Parameter]]) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for parameter in (parameter for own in blocks.values() for parameter in own):
        if (name := parameter.name) in found:
            raise StudyError(
                f"{study.at('stages')}: two parameters would be {name}. Rename a stage."
            )
        if name in study.design.effects:
            raise StudyError(f"{study.at('candidates')}: '{name}' names a parameter. Rename it.")
        found[name] = parameter
    return found


def _units(
    study: Contents, stage: np.ndarray, survey: np.ndarray, levels: Levels | None
) -> tuple[np.ndarray, dict[str, float]]:
    """Each stage's mean abundance and each transition's ratio of those, and each catchability."""
    index, with_q = study.indices["index"].to_numpy(), study.estimating("catchability")
    q = {n: float(s.catchability) for n, s in study.surveys.items() if n not in with_q}
    known = np.array([q.get(name, np.nan) for name in survey.tolist()])
    mean = np.empty(len(study.stages))
    for s in range(len(mean)):
        scaled = (index / known)[(stage == s) & ~np.isnan(known)]
        if s in study.graph.inputs:
            given = study.amounts()[study.graph.inputs.index(s)]
            mean[s] = given[given > 0].mean() if given.any() else 1.0
        elif scaled.any():
            mean[s] = scaled.mean()
        elif levels is None or (
            study.graph.is_chain and not study.whole and index[stage == s].any()
        ):
            mean[s] = index[stage == s].mean()
        else:
            mean[s] = np.exp(levels.stages[s])
    source, to, _ = np.array(study.graph.links[: study.graph.transitions]).T
    mean = np.append(mean, mean[to] / mean[source])
    for name in with_q:
        q[name] = (
            float((index / mean[stage])[survey == name].mean() or 1.0) if name in survey else 1.0
        )
    return mean, q


def _rough(
    study: Contents, layout: Layout, levels: Levels, log_unit: np.ndarray, offset: np.ndarray
) -> Rough:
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
    # The mode's search takes short steps, so it must start near what an input of zero leaves.
    gaps = np.pad(NO_INPUT * study.empty(), [(0, graph.transitions), (layout.before, 0)])
    level = np.append(level, np.zeros(graph.transitions))[:, None] + gaps
    outputs = [
        np.zeros((layout.pipeline.linear, gaps.shape[1])),
        *(flows[[at]] + gaps[[graph.links[at].source]] for at in graph.lagged),
        level[list(layout.watched)],
    ]
    for stages in map(list, layout.counted):
        logs = levels.stages[stages, None] + gaps[stages]
        outputs.append(logs - np.logaddexp.reduce(logs))
    return Rough(theta, np.concatenate(outputs))


def _bounds(study: Contents, sign: np.ndarray) -> np.ndarray:
    return sign * np.array([e.bounded for e in study.design.effects.values()] + [False], float)


def terms_of(study: Contents, layout: Layout, sign: np.ndarray) -> tuple[Terms, np.ndarray]:
    effects, surveys = list(study.design.effects.values()), _survey_order(study)
    columns = study.design.columns(study.covariates, list(study.design.effects), study.years)
    read = np.zeros(columns.shape, bool)
    for row, effect in zip(read, effects, strict=True):
        row[np.searchsorted(study.years, study.acting_years(effect))] = True
        row |= (study.years > study.last_seen) | (
            not row.any()
        )  # a population may lack the survey that it acts on
    known = read & (study.years + np.c_[[e.year_offset for e in effects]] <= study.last_seen)
    known |= ~known.any(axis=1, keepdims=True)
    mean, spread = columns.mean(axis=1, where=known), columns.std(axis=1, where=known)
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
        bound=_bounds(study, sign),
    )
    return terms, np.append(spread, 1.0)
