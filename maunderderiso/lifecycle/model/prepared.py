"""A study as arrays in internal units.

Abundance is in units of its stage's mean, and each effect's column is centred and scaled, so
the optimiser meets the same numbers whatever units the study uses.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from covariates.effects import SIGNS, TIMINGS
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.model.layout import Layout, Observations, Terms
from maunderderiso.lifecycle.model.observations import is_lognormal
from maunderderiso.lifecycle.study.indices import ESTIMATE
from maunderderiso.lifecycle.study.study import Study, contents_of

_USUAL_EFFECT_SLOTS = 16
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class Prepared:
    """`terms`, `spread` and `sign` have a row per candidate, then a blank one for empty slots."""

    layout: Layout
    observations: Observations
    # The survey in each (rank, stage) cell, or "".
    survey_grid: tuple[tuple[str, ...], ...]
    mean_abundance: np.ndarray
    # The log-likelihood's constants, the change of units among them.
    constant: float
    terms: Terms
    spread: np.ndarray
    sign: np.ndarray
    effect_names: tuple[str, ...]
    # Names of the parameters other than effects, and reported − internal value for each.
    names: tuple[str, ...]
    offset: np.ndarray
    n: int
    stages: tuple[str, ...]
    # For each row of the indices: its (rank, state), and the index that is 1 in internal units.
    cells: tuple[np.ndarray, np.ndarray]
    unit: np.ndarray

    def spread_of(self, effects: Iterable[str]) -> np.ndarray:
        """The standard deviation of what each effect's coefficient multiplies."""
        return self.spread[[self.effect_names.index(name) for name in effects]]

    @cached_property
    def digest(self) -> bytes:
        """Equal for two studies only if every model of them has the same likelihood."""
        sd = self.layout.initial_sd
        return self._hash(self.constant, self._arrays) + (repr(sd).encode() if sd else b"")

    @cached_property
    def subject(self) -> bytes:
        """What a checkpoint folder knows its study by, without the bits that processors vary in."""
        return self._hash(0.0, (np.round(array, 8) + 0.0 for array in self._arrays))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return (*self.observations, *self.terms, self.spread, self.sign, self.offset)

    def _hash(self, constant: float, arrays: Iterable[np.ndarray]) -> bytes:
        words = repr((self.layout, constant, self.effect_names, self.names)).encode()
        return hashlib.sha256(b"".join([words, *(array.tobytes() for array in arrays)])).digest()


_CACHE: WeakKeyDictionary[Study, Prepared] = WeakKeyDictionary()


def prepare(study: Study) -> Prepared:
    prepared = _CACHE.get(study)
    if prepared is None:
        prepared = _CACHE[study] = _prepare(study)
    return prepared


def _prepare(study: Study) -> Prepared:
    stages, surveys, table = study.stages, study.surveys, contents_of(study).indices
    stage = np.array([stages.index(name) for name in table["stage"].tolist()])
    survey, index = np.array(table["survey"].tolist()), table["index"].to_numpy()
    by_stage = [sorted(set(survey[stage == s].tolist())) for s in range(len(stages))]
    ranks = max(map(len, by_stage))
    grid = tuple(tuple([*names, *[""] * ranks][r] for names in by_stage) for r in range(ranks))
    with_q = [name for name, s in surveys.items() if s.catchability == ESTIMATE]
    with_tau = [name for name, s in surveys.items() if s.extra_sd == ESTIMATE]

    def positions(names: list[str]) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(names.index(n) if n in names else -1 for n in row) for row in grid)

    # An empty cell follows the first survey, so that a study with one error form computes one.
    layout = Layout(
        years=len(study.years),
        logistic=tuple(name in contents_of(study).logistic for name in stages),
        lognormal=tuple(
            tuple(surveys[name or grid[0][0]].error == "lognormal" for name in row) for row in grid
        ),
        q_of=positions(with_q),
        tau_of=positions(with_tau),
        unit_q=tuple(with_q.index(own[0]) if {*own} <= {*with_q} else -1 for own in by_stage),
        effect_slots=min(len(contents_of(study).design.effects), _USUAL_EFFECT_SLOTS) or 1,
        initial_sd=contents_of(study).initial_sd,
    )
    mean, q = _units(study, stage, survey, index, with_q)
    unit = mean[stage] * np.array([q[name] for name in survey.tolist()])
    tau_unit = {
        name: unit[survey == name].mean() if surveys[name].error == "normal" else 1.0
        for name in with_tau
    }
    rank = np.array([by_stage[s].index(name) for s, name in zip(stage, survey, strict=True)])
    cells = (rank, (table["year"].to_numpy() - study.years[0]) * len(stages) + stage)
    observations, constant = _observations(study, layout, cells, unit, tau_unit)

    log_mean = np.log(mean)
    log_a = np.where(layout.logistic, 0.0, np.roll(log_mean, -1) - log_mean)
    names = (
        "log_initial",
        *(f"{'logit' if s in contents_of(study).logistic else 'log'}_a_{s}" for s in stages),
        *(f"log_{kind}_{s}" for kind in ("b", "minus_gamma", "sigma") for s in stages),
        *(f"log_q_{name}" for name in with_q),
        *(f"log_tau_{name}" for name in with_tau),
    )
    survey_offsets = np.log([q[name] for name in with_q] + [tau_unit[name] for name in with_tau])
    offset = np.concatenate(
        [log_mean[:1], log_a, -log_mean, np.zeros(2 * len(stages)), survey_offsets]
    )
    effects = contents_of(study).design.effects
    for name in set(effects) & set(names):
        raise StudyError(
            f"{contents_of(study).at('candidates')}: '{name}' names a parameter. Rename it."
        )
    sign = np.array([SIGNS[effect.sign] for effect in effects.values()] + [0])
    terms, spread = _terms(study, sign)
    return Prepared(
        layout,
        observations,
        grid,
        mean,
        constant,
        terms,
        spread,
        sign,
        tuple(effects),
        names,
        offset,
        len(table),
        stages,
        cells,
        unit,
    )


def _units(
    study: Study, stage: np.ndarray, survey: np.ndarray, index: np.ndarray, with_q: list[str]
) -> tuple[np.ndarray, dict[str, float]]:
    """Each stage's mean abundance, and each survey's catchability or a first guess at it."""
    q = {n: float(s.catchability) for n, s in study.surveys.items() if n not in with_q}
    known = np.array([q.get(name, np.nan) for name in survey.tolist()])
    mean = np.empty(len(study.stages))
    for s in range(len(mean)):
        scaled = (index / known)[(stage == s) & ~np.isnan(known)]
        mean[s] = scaled.mean() if scaled.any() else index[stage == s].mean()
    for name in with_q:
        q[name] = float((index / mean[stage])[survey == name].mean()) or 1.0
    return mean, q


def _observations(
    study: Study,
    layout: Layout,
    place: tuple[np.ndarray, np.ndarray],
    unit: np.ndarray,
    tau_unit: dict[str, float],
) -> tuple[Observations, float]:
    table, surveys = contents_of(study).indices, study.surveys
    names, index = table["survey"].tolist(), table["index"].to_numpy()
    se = np.nan_to_num(table["se"].to_numpy())
    lognormal = is_lognormal(layout)[place]
    extra = np.array([0.0 if name in tau_unit else surveys[name].extra_sd for name in names])
    # Dividing by this gives the Jacobian: the index itself under lognormal error.
    divisor = np.where(lognormal, index, unit)
    relative = (se / divisor) ** 2
    variance = np.where(lognormal, np.log1p(relative) + extra**2, relative + (extra / unit) ** 2)

    # With no se, τ = 0 would divide by zero. This much error changes no printed digit.
    size = np.where(lognormal, 1.0, np.clip(index / unit, 1e-2, 1.0))
    variance = np.where(variance > 0, variance, _LEAST_VARIANCE * size**2)

    shape = (len(layout.lognormal), layout.years * layout.stages)
    grid = Observations(np.zeros(shape), np.ones(shape), np.zeros(shape), np.zeros(shape))
    grid.value[place] = np.where(lognormal, np.log(divisor / unit), index / unit)
    grid.variance[place], grid.present[place] = variance, 1.0
    grid.tau_unit[place] = np.where(
        lognormal, 1.0, [tau_unit.get(name, 0.0) for name in names] / unit
    )
    constant = -np.sum(np.log(divisor)) - 0.5 * len(index) * np.log(2 * np.pi)
    if not tau_unit:  # otherwise the variances depend on the parameters, and are summed with them
        constant -= 0.5 * np.sum(np.log(variance))
    return grid, float(constant)


def _terms(study: Study, sign: np.ndarray) -> tuple[Terms, np.ndarray]:
    effects = list(contents_of(study).design.effects.values())
    columns = contents_of(study).design.columns(
        contents_of(study).covariates,
        list(contents_of(study).design.effects),
        contents_of(study).years,
    )
    stage = np.array([study.stages.index(effect.from_stage) for effect in effects], int)
    read = np.ones(columns.shape, bool)
    read[stage == len(study.stages) - 1, -1] = False
    mean, spread = columns.mean(axis=1, where=read), columns.std(axis=1, where=read)
    spread = np.where(spread > 1e-12 * np.abs(mean), spread, 1.0)
    terms = Terms(
        column=np.vstack(
            [read * (columns - mean[:, None]) / spread[:, None], 0.0 * contents_of(study).years]
        ),
        centre=np.append(mean / spread, 0.0),
        stage=np.append(stage, -1),
        timing=np.array([TIMINGS.index(effect.timing) for effect in effects] + [0]),
        bound=sign * np.array([effect.bounded for effect in effects] + [False], float),
    )
    return terms, np.append(spread, 1.0)
