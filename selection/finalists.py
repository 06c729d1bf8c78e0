"""Choosing the best and the alternative model from all that were tried."""

from collections.abc import Sequence

from selection.trials import Trial

# Models closer than this are the same fit twice, and the one that was tried first wins.
_TIE = 1e-4


def _lowest(trials: Sequence[Trial]) -> Trial:
    lowest = min(trial.outcome.aicc for trial in trials)
    return next(trial for trial in trials if trial.outcome.aicc <= lowest + _TIE)


def finalists(admissible: Sequence[Trial], alternative_delta: float) -> tuple[Trial, Trial]:
    """The lowest AICc, and the fewest parameters within `alternative_delta` of it."""
    best = _lowest(admissible)
    near = [t for t in admissible if t.outcome.aicc <= best.outcome.aicc + alternative_delta]
    fewest = min(trial.outcome.k for trial in near)
    return best, _lowest([trial for trial in near if trial.outcome.k == fewest])
