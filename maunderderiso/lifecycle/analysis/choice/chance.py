"""The models that chance is simulated from, and the largest likelihood ratios that it gives."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from covariates.shapes import knot_name
from maunderderiso.compute.resources import Bar
from maunderderiso.compute.runtime import Device
from maunderderiso.compute.streams import generator
from maunderderiso.errors import Code
from maunderderiso.lifecycle.fitted.additions import Added, Additions, Curves, equations_of
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.failures import MEANINGLESS, Failure
from maunderderiso.lifecycle.fitting.quick_fits import Job, Parent, Summary
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.pooling import SHARED
from maunderderiso.lifecycle.study.rival_effects import Extra, with_extras
from maunderderiso.lifecycle.study.study import Study, at_knots, contents_of
from maunderderiso.optimize.plan import QUICK, THOROUGH, Step
from selection.step_down import Maxima

ESTABLISHED, SUGGESTED, UNSUPPORTED, FORCED = "established", "suggested", "not supported", "forced"
_STREAM, _MANY_FAILURES = 7, 0.05
_CHUNK, _POOLED_CHUNK = 50, 20


class Limit(Code):
    NO_ROOM_FOR_TREND = (
        "There are too few data to allow for a trend with no named cause. Doubt any covariate that "
        "only shares a trend with the population."
    )
    NO_ROOM_FOR_MEMORY = (
        "There are too few data to allow for memory in the process errors, so smooth covariates "
        "may seem stronger than they are."
    )
    NO_STEP = "{effect} could not be tested against a step, as those fits did NOT CONVERGE."
    UNCONVERGED = (
        "The model with {effects}, which chance was simulated from, did NOT CONVERGE: {cause}. "
        "Treat the p-values as rough, and try simpler density forms."
    )
    FEW_FAILURES = (
        "{failed:,} of {simulated:,} simulated studies could not be fitted and are left out. So "
        "few need no action."
    )
    MANY_FAILURES = (
        "{failed:,} of {simulated:,} simulated studies could not be fitted and are left out, "
        "which may distort the p-values. Try simpler density forms."
    )


class Null(NamedTuple):
    """A fitted model that others are tested against. Its study has the knots that it chose."""

    study: Study
    spec: Spec
    summary: Summary

    @property
    def sound(self) -> bool:
        """Whether its likelihood means something, even if some parameters cannot be told apart."""
        failure = self.summary.failure
        return not failure or Failure[failure] not in {*MEANINGLESS, Failure.TOO_FEW}

    @property
    def converged(self) -> bool:
        """Trends on both sides of a stage that no survey sees are flat, and none the worse."""
        return self.summary.converged or Failure[self.summary.failure] is Failure.FLAT


class _Chunk(NamedTuple):
    """Its `tries` are candidates for `Additions`, or density forms for `Curves`."""

    kind: type[Additions] | type[Curves]
    study: Study
    spec: Spec
    theta: list[float]
    tries: Sequence[Any]
    seed: int
    numbers: range
    device: str | None


def _largest_ratios(chunk: _Chunk) -> list[float]:
    model = equations_of(chunk.study, chunk.spec)
    test = chunk.kind(model, chunk.theta, chunk.tries, Device.choose(chunk.device))
    step = len(chunk.spec.effects) + 1000 * len(chunk.tries) * (chunk.kind is Curves)
    with np.errstate(all="ignore"):  # a study that overflows cannot be fitted, and is counted
        ratios = test.simulated([generator(chunk.seed, _STREAM, step, n) for n in chunk.numbers])
    return list(ratios.tolist())


def _identity(chunk: _Chunk) -> bytes:
    key = [chunk.kind.__name__, chunk.spec.key(), *chunk[3:6], [*chunk.numbers]]
    return prepare(chunk.study, chunk.spec.processes).digest + json.dumps(key).encode()


class Chance:
    """Fits and simulations for one test of evidence, with a count of those that failed."""

    def __init__(self, fitter: Fitter, seed: int, bar: Bar) -> None:
        self.fitter, self.seed, self.bar = fitter, seed, bar
        self.simulated = self.failed = 0

    def fitted(self, study: Study, specs: Sequence[Spec], near: Null | None = None) -> list[Null]:
        """From the data, or from a model that is `near` and differs only in its effects."""
        parent = near and Parent(near.spec, near.summary.theta, near.summary.knots)
        plan = QUICK & ~Step.NOISE | Step.RUNAWAYS if near else THOROUGH
        jobs = [Job(prepare(study, spec.processes), spec, parent, plan) for spec in specs]
        known, summaries = contents_of(study).design.knots, self.fitter.summaries(jobs, self.bar)
        return [
            Null(at_knots(study, known | dict(summary.knots)), spec, summary)
            for spec, summary in zip(specs, summaries, strict=True)
        ]

    def added(self, null: Null, candidates: Sequence[int], *, errors: bool = False) -> Added:
        model, device = equations_of(null.study, null.spec), self.fitter.local_device
        return Additions(model, null.summary.theta, candidates, device).observed(errors=errors)

    def beside(
        self, extras: Sequence[Extra], near: Null, without: Spec, with_it: Spec
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The ratio of two models that are `near` one, and the ratio of each extra in each."""
        study = with_extras(near.study, extras, {}, len(with_it.effects) + 1)
        names, knots = list(contents_of(study).design.effects), contents_of(study).design.knots
        copied = {knot_name(e.name): knots[origin] for e, origin in extras if origin in knots}
        pooling = [(e.name, SHARED) for e, _ in extras if study.populations]
        specs = [
            spec._replace(fixed={**spec.fixed, **copied}, pooling=(*spec.pooling, *pooling))
            for spec in (without, with_it)
        ]
        less, more = self.fitted(study, specs, near)
        tried = [names.index(effect.name) for effect, _ in extras]
        ratio = (
            2 * (more.summary.loglik - less.summary.loglik) if less.sound and more.sound else np.nan
        )
        return ratio, self.added(less, tried).ratio, self.added(more, tried).ratio

    def maxima(
        self,
        kind: type[Additions] | type[Curves],
        null: Null,
        tries: Sequence[Any],
        statistic: float,
        totals: Sequence[int],
    ) -> Maxima | None:
        """None if most of the simulated studies could not be fitted."""
        chunks_at_first = -(-totals[0] // (_POOLED_CHUNK if null.study.populations else _CHUNK))
        found, size, maxima = list[float](), -(-totals[0] // chunks_at_first), None
        shared = (kind, null.study, null.spec, list(null.summary.theta), tries, self.seed)
        for total in totals:
            numbers = (range(total)[at : at + size] for at in range(len(found), total, size))
            chunks = [_Chunk(*shared, some, self.fitter.resources.device) for some in numbers]
            for ratios in self.fitter.map(_largest_ratios, chunks, _identity):
                found += ratios
                self.bar.update(len(ratios))
            maxima = Maxima(np.array([ratio for ratio in found if not np.isnan(ratio)]))
            if 2 * len(maxima.values) < len(found):
                return None
            if maxima.settled(statistic):
                break
        self.simulated += len(found)
        self.failed += len(found) - len(maxima.values if maxima else ())
        return maxima

    def notes(self) -> list[str]:
        many = self.failed > _MANY_FAILURES * self.simulated
        code = Limit.MANY_FAILURES if many else Limit.FEW_FAILURES
        return [code(failed=self.failed, simulated=self.simulated)] * bool(self.failed)
