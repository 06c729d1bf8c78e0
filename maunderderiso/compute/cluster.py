"""Work on a Dask cluster, whose workers may run other code and whose scheduler may be lost."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar, cast

from maunderderiso import running
from maunderderiso.errors import StudyError
from maunderderiso.version import __version__

T = TypeVar("T")
R = TypeVar("R")


class Cluster(Protocol):
    """A dask.distributed Client. Dask is optional, so its own class cannot be named here."""

    @property
    def nthreads(self) -> Callable[[], dict[str, int]]: ...

    @property
    def submit(self) -> Callable[..., Any]: ...


def _ask(request: Callable[[], R]) -> R:
    """One error for Dask's many: a lost scheduler, or work that kills each worker in turn."""
    try:
        return request()
    except Exception as error:
        raise StudyError(
            f"The Dask cluster stopped before the work was done ({type(error).__name__}: "
            f"{' '.join(str(error).split())}). Check that its scheduler is running and that its "
            "workers have enough memory, then run this again. With a checkpoint, finished fits "
            "are kept."
        ) from error


def threads_of(client: Cluster) -> int:
    return sum(_ask(client.nthreads).values())


def _task(work: bytes) -> Callable[[], tuple[str, Any]]:
    """Dask sends an inner function whole, so it runs on a worker with any release, or none.

    The work stays packed until the worker's code is known to be ours. The work's own error comes
    back as a value, which tells it from a failure of the cluster.
    """
    ours = running.fingerprint()

    def fits() -> tuple[str, Any]:
        import traceback

        release = "no maunderderiso that it can import"
        try:
            import maunderderiso

            release = f"maunderderiso {maunderderiso.__version__}"
            from maunderderiso.running import fingerprint
        except ImportError:
            return "other code", release
        if fingerprint() != ours:
            return "other code", release
        try:
            function, chunk = pickle.loads(work)
            return "done", function(chunk)
        except Exception as error:
            if not isinstance(error, maunderderiso.StudyError):
                error.add_note(f"On a Dask worker:\n{traceback.format_exc()}")
            return "failed", error

    return fits


class Remote(Generic[R]):
    """One chunk of work that has been sent to a cluster."""

    def __init__(self, client: Cluster, function: Callable[[T], R], chunk: T) -> None:
        import cloudpickle  # Dask installs this

        task = _task(cloudpickle.dumps((function, chunk)))
        self._future = _ask(lambda: client.submit(task, pure=False))

    def result(self) -> R:
        outcome, value = _ask(self._future.result)
        if outcome == "other code":
            raise StudyError(
                f"A Dask worker has {value}, and this process has {__version__}, so their results "
                "cannot be mixed. Install the same release everywhere, then restart the workers "
                "and this process."
            )
        if outcome == "failed":
            raise value
        return cast(R, value)

    def cancel(self) -> None:
        with contextlib.suppress(Exception):  # a cluster that is lost has nothing to cancel
            self._future.cancel()
