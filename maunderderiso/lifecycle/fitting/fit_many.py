"""Fitting many models, or many data sets, for a row of results each."""

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sized
from itertools import chain
from typing import Any

import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.quick_fits import Job, Summary
from maunderderiso.lifecycle.model.engines import CHAIN, engine_of
from maunderderiso.lifecycle.model.knots import free_knots
from maunderderiso.lifecycle.model.models import Model, density_of, resolve
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.sharing import names_estimated
from maunderderiso.lifecycle.model.spec import estimated_names
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.scenarios import density_label
from maunderderiso.lifecycle.study.study import Study
from maunderderiso.tables import settings

_COLUMNS = ["study", "density", "effects", "k", "n", "loglik", "aicc", "converged", "reason"]
_COLUMNS += ["boundaries"]


def iter_fits(
    study: Study | Iterable[Study],
    models: Model | Iterable[Model],
    *,
    estimates: bool = False,
    progress: bool | None = None,
    device: str | None = None,
    batch_width: int | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Iterator[pd.DataFrame]:
    """As `fit_many`, but yielding the table in pieces as they finish.

    With a generator of studies or of models, memory stays flat however many there are.
    """
    estimates = settings.flag(estimates, "estimates")
    studies = [study] if isinstance(study, Study) or not isinstance(study, Iterable) else study
    listed = [models] if isinstance(models, Model) or not isinstance(models, Iterable) else models
    if not isinstance(study, Study):
        listed = list(listed)
    sized = isinstance(studies, Sized) and isinstance(listed, Sized)
    total = len(studies) * len(listed) if sized else None  # type: ignore[arg-type]
    waiting: deque[tuple[int, Study, Job]] = deque()

    def jobs() -> Iterator[Job]:
        for position, data in enumerate(studies):
            for number, model in enumerate(listed):
                try:
                    spec = resolve(data, model)
                except StudyError as error:
                    raise StudyError(f"Study {position}, model {number}: {error}") from None
                waiting.append((position, data, Job(prepare(data, spec.processes), spec)))
                yield waiting[-1][2]

    stream = jobs()
    first = next(stream, None)
    if first is None:
        return
    resources = Resources(device, batch_width, threads, client, checkpoint, progress)
    fitter, done = Fitter(waiting[0][1], resources), 0
    with resources.bar(total, "Fitting") as bar:
        for summaries in fitter.chunks(chain([first], stream)):
            rows = [_row(*waiting.popleft(), summary, estimates) for summary in summaries]
            yield _filled(pd.DataFrame(rows, pd.RangeIndex(done, done + len(rows))))
            done += len(rows)
            bar.update(len(rows))


def _row(position: int, _: Study, job: Job, summary: Summary, estimates: bool) -> dict[str, Any]:
    prepared, spec = job.prepared, job.spec
    row = {
        "study": position,
        "density": density_label(density_of(prepared, spec)),
        "effects": " ".join(prepared.effect_names[index] for index in spec.effects),
    }
    row |= {name: getattr(summary, name) for name in _COLUMNS[3:]}
    for key, stages in spec.processes.named():
        if stages or (key == "autocorrelated" and engine_of(prepared.layout) is not CHAIN):
            row[key] = " ".join(stages)
    if spec.pooling:
        row["pooling"] = density_label(dict(spec.pooling))
    if estimates and summary.estimates and prepared.members:
        values = summary.estimates[len(prepared.names) + len(spec.effects) :]
        row |= {
            f"estimate_{n}": v for n, v in zip(names_estimated(prepared, spec), values, strict=True)
        }
    elif estimates and summary.estimates:
        for at, name in estimated_names(prepared, spec).items():
            row[f"estimate_{name}"] = summary.estimates[at]
        knots = dict(summary.knots)
        row |= {f"estimate_{knot_name(name)}": knots[name] for name in free_knots(prepared, spec)}
    return row


def _filled(table: pd.DataFrame) -> pd.DataFrame:
    return table.fillna(dict.fromkeys([*Processes._fields, "pooling"], ""))


def fit_many(
    study: Study | Iterable[Study],
    models: Model | Iterable[Model],
    *,
    estimates: bool = False,
    progress: bool | None = None,
    device: str | None = None,
    batch_width: int | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Fit every model to every study, with the same starts and verdict as `fit`.

    Studies of the same shape (years, life cycle and kinds of survey) share one compiled program.

    Args:
        study: A study, or several: replicates, left-out points, other populations.
        models: A model, or several.
        estimates: Add a column `estimate_NAME` for each parameter; empty where a model lacks it.
        progress: Show a progress bar. By default, on a terminal or in a notebook.
        device: "cpu" or "gpu". By default, JAX's own choice.
        batch_width: How many fits advance together. By default, what suits the device.
        threads: How many local threads to use. By default, one for each core.
        client: A dask.distributed Client, to do the fits on its cluster.
        checkpoint: A folder that results stream into, and that the same call resumes from.

    Returns:
        A row for each study and model, in order, with the studies outermost: study (its
        position), density, effects, k, n, loglik, aicc, converged, reason and boundaries.
        A column autocorrelated is added for a graph, or if any model has memory.
        AICc values compare only between rows of the same study.
    """
    pieces = iter_fits(
        study,
        models,
        estimates=estimates,
        progress=progress,
        device=device,
        batch_width=batch_width,
        threads=threads,
        client=client,
        checkpoint=checkpoint,
    )
    return _filled(pd.concat(list(pieces) or [pd.DataFrame(columns=_COLUMNS)]))
