"""Fitting many models, or many data sets, for a row of results each."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import pandas as pd
from tqdm.auto import tqdm

from maunderderiso.laplace.runtime import Device
from maunderderiso.laplace.workers import cores, map_in_threads
from maunderderiso.lifecycle.model import Model, resolve
from maunderderiso.lifecycle.prepared import prepare
from maunderderiso.lifecycle.solve import Job, Summary, solve
from maunderderiso.study.study import Study


def solve_all(jobs: Iterable[Job], device: Device) -> Iterator[Summary]:
    jobs = iter(jobs)
    chunks = iter(lambda: list(islice(jobs, 128)), [])
    for summaries in map_in_threads(partial(solve, device=device), chunks, cores()):
        yield from summaries
