"""Cutting a stream of jobs into chunks, and having them solved."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from maunderderiso.compute.resources import Bar, R, Resources, T
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitting.knot_search import solve
from maunderderiso.lifecycle.fitting.precise_fit import Optimum, find_optimum
from maunderderiso.lifecycle.fitting.quick_fits import Job, Summary
from maunderderiso.lifecycle.model.engines import engine_of
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.archives import Record

# About 100 ms of work on a CPU: long against the cost of a chunk, short against a search's step.
_CHUNK, _SMALLEST_CHUNK, _SMALLEST_SLOW_CHUNK = 256, 16, 2
_FITS_PER_CHUNK = 8


def _cut(jobs: Iterable[Job], size: int) -> Iterator[list[Job]]:
    stream = iter(jobs)
    return iter(lambda: list(islice(stream, size)), [])


def _solve(
    jobs: Sequence[Job], device: str | None, width: int | None, threads: int = 1
) -> list[Summary]:
    """The device is looked for where the work is done, which may be another machine."""
    return solve(jobs, replace(Device.choose(device, width), threads=threads))


def _optima(jobs: Sequence[Job], device: str | None) -> list[Record | str]:
    records: list[Record | str] = []
    for job in jobs:
        try:
            optimum = find_optimum(job.prepared, job.spec, Device.choose(device, 1))
        except StudyError as error:
            records.append(str(error))
        else:
            records.append({name: np.asarray(v).tolist() for name, v in optimum._asdict().items()})
    return records


def _identity(jobs: Sequence[Job]) -> bytes:
    return json.dumps([job.key() for job in jobs]).encode()


class Fitter:
    """Where and how a long job's fits are done. `subject` is the study that owns a checkpoint."""

    def __init__(self, subject: Study, resources: Resources) -> None:
        device, width = resources.device, resources.batch_width
        self._width = Device.choose(device, width, here=resources.client is None).width
        self._chunk = max(_CHUNK, self._width)
        self._solve = partial(_solve, device=device, width=width)
        self.resources, self.local_device = resources, resources.local
        self._saved = resources.saved(contents_of(subject).subject())

    def map(
        self, function: Callable[[T], R], chunks: Iterable[T], identity: Callable[[T], bytes]
    ) -> Iterator[R]:
        return self.resources.map(function, chunks, self._saved, identity)

    def chunks(self, jobs: Iterable[Job]) -> Iterator[list[Summary]]:
        """Summaries in the order of the jobs, a chunk at a time."""
        return self._solved(_cut(jobs, self._chunk))

    def _solved(self, chunks: Iterable[list[Job]], threads: int = 1) -> Iterator[list[Summary]]:
        for rows in self.map(partial(self._solve, threads=threads), chunks, _identity):
            yield [row if isinstance(row, Summary) else Summary(*row) for row in rows]

    def optima(self, models: Sequence[tuple[Study, Spec]], bar: Bar) -> list[Optimum | str]:
        """With all that standard errors need; or the reason, for a model that was refused."""
        jobs = [Job(prepare(study, spec.processes), spec) for study, spec in models]
        chunks = (
            jobs[first : first + _FITS_PER_CHUNK] for first in range(0, len(jobs), _FITS_PER_CHUNK)
        )
        work, records = partial(_optima, device=self.resources.device), []
        for chunk in self.map(work, chunks, lambda jobs: b"whole" + _identity(jobs)):
            records += chunk
            bar.update(len(chunk))
        return [own if isinstance(own, str) else Optimum.from_record(own) for own in records]

    def _size(self, jobs: Sequence[Job]) -> int:
        """A search's last steps are small and slow, so they too are cut into several chunks."""
        quick = not jobs or engine_of(jobs[0].prepared.layout).quick
        smallest = _SMALLEST_CHUNK if quick else _SMALLEST_SLOW_CHUNK
        size = max(smallest, -(-len(jobs) // (2 if quick and len(jobs) < 128 else 4)))
        return min(self._chunk * (2 if jobs and jobs[0].kin else 1), max(self._width, size))

    def summaries(self, jobs: Sequence[Job], bar: Bar, others: Sequence[Job] = ()) -> list[Summary]:
        """Of the jobs and then of the `others`, which have chunks of their own."""
        found, chunks = [], [*chain(*(_cut(own, self._size(own)) for own in (jobs, others)))]
        spare = self.local_device.threads // max(len(chunks), 1) * (not self.resources.client)
        for chunk in self._solved(chunks, max(spare, 1)):
            found += chunk
            bar.update(len(chunk))
        return found
