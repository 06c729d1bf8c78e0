"""Where and how a long job runs: device, threads, cluster, checkpoint and progress bar."""

import gc
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn, Protocol, TypeAlias, TypeVar, cast

from tqdm import tqdm

from maunderderiso.compute.checkpoint import Checkpoint
from maunderderiso.compute.cluster import Cluster as Cluster
from maunderderiso.compute.cluster import Remote, threads_of
from maunderderiso.compute.cores import cores
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError
from maunderderiso.tables import settings

T = TypeVar("T")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
Bar: TypeAlias = "tqdm[NoReturn]"

# Chunks in hand for each thread: enough that one slow chunk leaves no thread idle.
_AHEAD = 4


class _Future(Protocol[R_co]):
    """Unfinished work, in a thread pool or on Dask."""

    def result(self) -> R_co: ...
    def cancel(self) -> object: ...


@contextmanager
def collecting_later() -> Iterator[None]:
    """Put off garbage collection, which many small records set off and which stops all threads."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@dataclass(frozen=True)
class Resources:
    """The arguments that `fit_many` documents. A public function makes one of these at once."""

    device: str | None = None
    batch_width: int | None = None
    threads: int | None = None
    client: Cluster | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", settings.whole_number(self.threads, "threads", 1))
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise StudyError("client: give a dask.distributed Client, as Client(address) returns.")

    def following(self, device: str | None) -> "Resources":
        """Refits stay on their fit's `device`, unless another is named or a cluster does them."""
        return replace(self, device=device) if self.device is None and self.client is None else self

    @property
    def local(self) -> Device:
        """Where this process does its own fits. A cluster's GPU is not here."""
        device = Device.choose(self.device) if self.client is None else Device.host()
        return replace(device, threads=self.threads or cores())

    def bar(self, total: int | None, title: str, unit: str = "fits") -> Bar:
        """By default the bar shows on a terminal or in a notebook, and not in a log file."""
        shown = self.progress
        if shown is None:
            shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return tqdm(total=total, desc=title, unit=f" {unit}", disable=not shown, leave=False)

    def saved(self, subject: str) -> Checkpoint | None:
        """The checkpoint folder, which must be new or belong to this subject."""
        return None if self.checkpoint is None else Checkpoint(self.checkpoint, subject)

    def each(self, function: Callable[[T], R], items: Sequence[T], title: str) -> list[R]:
        """One result for each item, in order, with a progress bar."""
        results = []
        with self.bar(len(items), title) as bar:
            for result in self.map(function, items):
                results.append(result)
                bar.update()
        return results

    def map(
        self,
        function: Callable[[T], R],
        chunks: Iterable[T],
        checkpoint: Checkpoint | None = None,
        identity: Callable[[T], bytes] = lambda _: b"",
    ) -> Iterator[R]:
        """Each chunk's result, in order, with only a few in memory at a time.

        With a checkpoint, results must be what JSON can hold, and `identity` gives the bytes that
        determine one.
        """
        threads = self.threads or cores()
        pending: deque[tuple[_Future[R] | None, R, Path | None]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            try:
                for number, chunk in enumerate(chunks):
                    if self.client is not None and number % 64 == 0:  # a cluster grows and shrinks
                        threads = max(4, threads_of(self.client))
                    path = checkpoint.path(identity(chunk)) if checkpoint else None
                    saved = cast(R, Checkpoint.read(path) if path else None)
                    future = self._submit(pool, function, chunk) if saved is None else None
                    pending.append((future, saved, path))
                    while len(pending) > _AHEAD * threads:
                        yield _finish(*pending.popleft())
                while pending:
                    yield _finish(*pending.popleft())
            finally:
                for future, _, _ in pending:
                    if future is not None:
                        future.cancel()

    def _submit(self, pool: ThreadPoolExecutor, function: Callable[[T], R], chunk: T) -> _Future[R]:
        if self.client is None:
            return pool.submit(function, chunk)
        return Remote(self.client, function, chunk)


def _finish(future: _Future[R] | None, saved: R, path: Path | None) -> R:
    if future is None:
        return saved
    result = future.result()
    if path is not None:
        Checkpoint.write(path, result)
    return result
