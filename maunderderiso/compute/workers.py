"""Spreading chunks of work over threads or a Dask cluster, with checkpoints."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from maunderderiso.compute.checkpoint import Checkpoint
from maunderderiso.compute.progress import progress_bar
from maunderderiso.errors import StudyError
from maunderderiso.tables import settings

T = TypeVar("T")

# Chunks in hand for each thread: enough that one slow chunk leaves no thread idle.
_AHEAD = 4


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    threads: int | None = None
    client: Any = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", settings.whole_number(self.threads, "threads", 1))
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise StudyError("client: give a dask.distributed Client, as Client(address) returns.")

    def map(
        self, function: Callable[[T], Any], chunks: Iterable[T], identity: Callable[[T], bytes]
    ) -> Iterator[Any]:
        """Each chunk's result, in order, with only a few in memory at a time.

        Results must be what JSON can hold. `identity` gives the bytes that determine one.
        """
        threads = self.threads or cores()
        pending: deque[tuple[Any, Any, Path | None]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            try:
                for number, chunk in enumerate(chunks):
                    if self.client is not None and number % 64 == 0:  # a cluster grows and shrinks
                        threads = max(4, sum(self.client.nthreads().values()))
                    path = self.checkpoint.path(identity(chunk)) if self.checkpoint else None
                    saved = Checkpoint.read(path) if path else None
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

    def _submit(self, pool: ThreadPoolExecutor, function: Callable[[T], Any], chunk: T) -> Any:
        if self.client is None:
            return pool.submit(function, chunk)
        return self.client.submit(_Call(function, chunk), pure=False)


def in_threads(
    function: Callable[[T], Any],
    items: Sequence[T],
    threads: int | None,
    progress: bool | None,
    title: str,
) -> list[Any]:
    """One fit for each item, in order, with a progress bar."""
    results = []
    with progress_bar(progress, len(items), title) as bar:
        for result in Workers(threads).map(function, items, lambda _: b""):
            results.append(result)
            bar.update()
    return results


@dataclass(frozen=True, repr=False, eq=False)  # Dask would name each task by printing it
class _Call:
    """Dask looks inside lists and tuples for tasks, and leaves other objects alone."""

    function: Callable[[Any], Any]
    chunk: Any

    def __call__(self) -> Any:
        return self.function(self.chunk)


def _finish(future: Any, saved: Any, path: Path | None) -> Any:
    if future is None:
        return saved
    result = future.result()
    if path is not None:
        Checkpoint.write(path, result)
    return result
