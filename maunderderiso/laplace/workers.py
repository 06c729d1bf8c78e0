"""Spreading chunks of work over threads or a Dask cluster, with checkpoints."""

import hashlib
import json
import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from maunderderiso import settings, storage
from maunderderiso.errors import StudyError
from maunderderiso.progress import progress_bar
from maunderderiso.version import __version__

T = TypeVar("T")

# Chunks in hand for each thread: enough that one slow chunk leaves no thread idle.
_AHEAD = 4
_MANIFEST = "checkpoint.json"
_WHOLE_MANIFEST = re.compile(rb'\{"maunderderiso_checkpoint": 1, "study": "\w+"\}')


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Checkpoint:
    """A folder of finished chunks, each in a file named by a hash of all that went into it.

    A chunk that is absent, damaged or from another release is simply computed again.
    """

    def __init__(self, folder: str | os.PathLike[str], subject: str) -> None:
        self.folder = Path(folder)
        manifest = json.dumps({"maunderderiso_checkpoint": 1, "study": subject}).encode()
        with storage.writing_to(self.folder):
            path = self.folder / _MANIFEST
            found = path.read_bytes() if os.path.lexists(path) else b""
            if found == manifest:
                return
            if _WHOLE_MANIFEST.fullmatch(found):
                raise StudyError(
                    f"{self.folder} is the checkpoint of a different study. Choose another "
                    "folder, or delete this one to start again."
                )
            # One that was cut short is renewed: chunks are named by their data, so none can stray.
            if path.is_symlink() or not manifest.startswith(found.rstrip(b"\0")):
                raise StudyError(
                    f"{path} is damaged, or was not written by maunderderiso. Move it, or choose "
                    "another folder. Finished work in this one will still be used."
                )
            storage.write_files(self.folder, {_MANIFEST: manifest})

    def path(self, identity: bytes) -> Path:
        name = hashlib.sha256(__version__.encode() + identity).hexdigest()[:32]
        return self.folder / f"{name}.chunk"

    @staticmethod
    def read(path: Path) -> Any:
        """The saved result, or None."""
        if not path.is_file():
            return None
        digest, _, body = path.read_bytes().partition(b"\n")
        return json.loads(body) if hashlib.sha256(body).hexdigest().encode() == digest else None

    @staticmethod
    def write(path: Path, result: Any) -> None:
        body = json.dumps(result, separators=(",", ":")).encode()
        digest = hashlib.sha256(body).hexdigest().encode()
        storage.write_files(path.parent, {path.name: digest + b"\n" + body})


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
