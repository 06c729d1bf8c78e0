"""How far ahead a question looks, and how growth over those years is measured."""

import numpy as np

from maunderderiso.lifecycle.study.actions import read_horizon
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.spawning import brood_stages, generation

_USUAL_YEARS, _USUAL_GENERATIONS = 10, 3
# Stands for the logarithm of an empty stage, so that differences and quantiles stay finite.
GONE = -1e3


def horizon_of(study: Contents, given: object, place: str) -> int:
    """In whole steps of years. By default ten years or three generations, whichever is longer."""
    graph = study.graph
    cycles = not brood_stages(graph)
    usual = max(_USUAL_YEARS, _USUAL_GENERATIONS * generation_steps(study) * graph.step * cycles)
    years = read_horizon(usual if given is None else given, graph, place)
    return years - years % graph.step


def generation_steps(study: Contents) -> int:
    """Abundance is averaged over these, so that one strong brood is not taken for a trend."""
    graph = study.graph
    return 1 if graph.is_chain else min(max(generation(graph) // graph.step, 1), len(study.years))


def has_growth(study: Contents, stage: str) -> bool:
    """Nothing grows from a stage that is empty, and a brood's recruits do not go on to spawn."""
    last = (own.empty()[own.stages.index(stage)] for own in study.members.values() or [study])
    empty = any(own[-generation_steps(study) :].any() for own in last)
    return not (empty or brood_stages(study.graph))


def log_growth(study: Contents, past: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Each year, from the last generation of the `past` log abundances to that of those `ahead`."""
    window = generation_steps(study)
    past = np.broadcast_to(past[..., -window:], (*ahead.shape[:-1], window))
    logs = np.maximum(np.concatenate([past, ahead], axis=-1), GONE)
    change = logs[..., -window:].mean(axis=-1) - logs[..., :window].mean(axis=-1)
    return np.asarray(change / (ahead.shape[-1] * study.graph.step))
