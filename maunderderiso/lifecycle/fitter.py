"""Cutting a stream of jobs into chunks, and having them solved."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from tqdm import tqdm

from maunderderiso.laplace.runtime import Device
from maunderderiso.laplace.workers import Checkpoint, Workers
from maunderderiso.lifecycle.prepared import Prepared
from maunderderiso.lifecycle.solve import Job, Summary, solve

# About 100 ms of work on a CPU: long against the cost of a chunk, short against a search's step.
_CHUNK, _SMALLEST_CHUNK = 256, 16


def progress_bar(progress: bool | None, total: int | None, title: str, unit: str = "fits") -> Any:
    """None shows the bar on a terminal or in a notebook, and not in a log file."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=title, unit=f" {unit}", disable=not progress, leave=False)


def _solve(jobs: Sequence[Job], device: str | None, width: int | None) -> list[Summary]:
    """The device is looked for where the work is done, which may be another machine."""
    return solve(jobs, Device.choose(device, width))


def _identity(jobs: Sequence[Job]) -> bytes:
    return b"".join(job.prepared.digest + repr(job[1:]).encode() for job in jobs)


class Fitter:
    """Where and how a long job's fits are done. `subject` is the study that owns a checkpoint."""

    def __init__(
        self,
        subject: Prepared,
        device: str | None = None,
        batch_width: int | None = None,
        threads: int | None = None,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        width = Device.choose(device, batch_width, here=client is None).width
        self._solve = partial(_solve, device=device, width=batch_width)
        self._width, self._chunk = width, max(_CHUNK, width)
        # Single fits are done here, where a cluster's GPU is not.
        self.local_device = Device.choose(device if client is None else "cpu", 1)
        saved = None if checkpoint is None else Checkpoint(checkpoint, subject.digest.hex())
        self.workers = Workers(threads, client, saved)

    def chunks(self, jobs: Iterable[Job], size: int | None = None) -> Iterator[list[Summary]]:
        """Summaries in the order of the jobs, a chunk at a time."""
        stream = iter(jobs)
        chunks = iter(lambda: list(islice(stream, size or self._chunk)), [])
        for rows in self.workers.map(self._solve, chunks, _identity):
            yield [Summary(*row) for row in rows]

    def summaries(self, jobs: Sequence[Job], bar: Any) -> list[Summary]:
        # A search's last steps are small and slow, so they too are cut into several chunks.
        size = min(self._chunk, max(self._width, _SMALLEST_CHUNK, -(-len(jobs) // 4)))
        found = []
        for chunk in self.chunks(jobs, size):
            found += chunk
            bar.update(len(chunk))
        return found
