"""The models that a search lost, and whether they might have changed its answer."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from selection.trials import Outcome

# A model this far above a rival's AICc has under 1% of that rival's weight.
_OUT_OF_REACH = 10.0


def commonest_cause(failed: Iterable[Outcome]) -> str:
    return Counter(o.cause or o.objection for o in failed).most_common(1)[0][0]


def lost_outcomes(tried: Sequence[Outcome]) -> list[Outcome]:
    """The fits that did not converge and might have won.

    Their rivals are the models with no more parameters, since winning an early step, or the
    screen of density forms, would have sent the search another way.
    """
    lowest: dict[int, float] = {}
    for outcome in tried:
        if not outcome.objection and not outcome.wrong_signs:
            lowest[outcome.k] = min(outcome.aicc, lowest.get(outcome.k, math.inf))

    def might_have_won(outcome: Outcome) -> bool:
        rival = min((score for k, score in lowest.items() if k <= outcome.k), default=math.inf)
        return not rival + _OUT_OF_REACH < outcome.aicc < math.inf

    return [o for o in tried if not (o.converged or o.hopeless) and might_have_won(o)]


def lost_models(outcomes: Iterable[Outcome], best_aicc: float) -> str:
    """A warning if any fit was lost; otherwise an empty string."""
    if not (lost := lost_outcomes(tried := list(outcomes))):
        return ""
    ahead = sum(outcome.aicc < best_aicc for outcome in lost)
    reason = commonest_cause(lost)
    return (
        f"{len(lost):,} of the {len(tried):,} models did not converge and might have won, so the "
        "choice may be wrong. "
        + (f"Of those, {ahead:,} stopped at a lower AICc than the best model's. " if ahead else "")
        + f"The commonest reason: {reason}. "
        "Simplify the models or give priors, and search again."
    )
