"""How hard to try for an optimum. A plan is a set of steps, and an optimum records its own."""

from enum import IntFlag, auto


class Step(IntFlag):
    # Starts: a known optimum, such as a parent model's; the fits that added each of two effects
    # alone; a parent's optimum with its parameters left near their boundaries; and the data alone.
    KNOWN = auto()
    KIN = auto()
    BESIDE = auto()
    DATA = auto()
    # Further starts for the models that often have several optima: those with a capacity effect,
    # and those whose noise may be put down to either the survey or the process.
    CAPACITY = auto()
    NOISE = auto()
    # For a fit that has still not converged: scattered starts, and then another optimiser.
    RESCUE = auto()
    LBFGS = auto()
    # Within a descent: a step past the edge where a mode vanishes, and a restart with the Hessian.
    HOP = auto()
    POLISH = auto()
    # Finish a fit whose b is running away, though a search would exclude it; and polish every fit.
    RUNAWAYS = auto()
    PRECISE = auto()


MENDS = Step.HOP | Step.POLISH
# For most of a search's models, which start from their parent's optimum.
QUICK = Step.KNOWN | Step.KIN | Step.CAPACITY | Step.NOISE | Step.RESCUE | Step.LBFGS | MENDS
THOROUGH = QUICK & ~Step.KIN | Step.DATA | Step.RUNAWAYS
PRECISE = THOROUGH | Step.PRECISE
# For an optimum that has already been sought from every start.
FINISH = PRECISE & ~(Step.DATA | Step.CAPACITY | Step.NOISE)


def in_words(steps: int) -> str:
    """The names of some steps, such as "rescue+polish"."""
    return "+".join(str(step.name).lower() for step in Step(steps))
