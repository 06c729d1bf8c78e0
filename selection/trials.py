"""What a search asks of a model family, and what it gets back."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Pool:
    """The candidate effects of one scenario, in table order, and the rules for combining them."""

    names: tuple[str, ...]
    forced: tuple[str, ...] = ()
    groups: Mapping[str, str] = field(default_factory=dict)
    requires: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def allows(self, effects: Iterable[str]) -> bool:
        """Whether no two share a group, and each square or interaction has its main effects."""
        chosen = {*self.forced, *effects}
        groups = [group for name, group in self.groups.items() if name in chosen]
        needs = (mains for name, mains in self.requires.items() if name in chosen)
        return len(set(groups)) == len(groups) and all(map(chosen.issuperset, needs))


class Outcome(NamedTuple):
    """One fit. `objection` is why the family would exclude it, whatever its signs."""

    k: int
    loglik: float
    aicc: float
    converged: bool
    objection: str
    wrong_signs: tuple[str, ...]
    # The model family's own record of the fit, from which it starts this model's children.
    detail: Any = None
    # Whether it would have been excluded even if it had converged.
    hopeless: bool = False
    # In a bound, the effects whose coefficients stopped at zero.
    idle: frozenset[str] = frozenset()
    # Why the fit did not converge, without the rest of the objection.
    cause: str = ""
    # Whether the objection is that its density dependence is too strong.
    too_steep: bool = False
    # Whether it may have failed only through the way that its likelihood was approximated.
    approximation_failed: bool = False


class Request(NamedTuple):
    """A model to fit: a scenario's forced effects and these, starting from `parent`.

    A `thorough` fit also tries other starts. A `bound` is fitted with every coefficient held to its
    stated sign, and groups ignored.
    """

    scenario: str
    effects: tuple[str, ...]
    parent: Outcome | None = None
    thorough: bool = False
    bound: bool = False


class Trial(NamedTuple):
    """A fitted model and, unless it is admissible, the reason that it was excluded."""

    scenario: str
    step: int
    effects: tuple[str, ...]
    outcome: Outcome
    reason: str

    @classmethod
    def judged(
        cls, request: Request, step: int, outcome: Outcome, signed: Sequence[str]
    ) -> "Trial":
        """Only the signs of the `signed` effects count."""
        wrong, reason = [name for name in outcome.wrong_signs if name in signed], outcome.objection
        if wrong and outcome.converged:
            reason = f"{reason}{'; ' * bool(reason)}wrong sign: {' '.join(wrong)}"
        return cls(request.scenario, step, request.effects, outcome, reason)


FitBatch = Callable[[list[Request]], list[Outcome]]
# A search yields the fits that it needs next, is sent their outcomes, and returns its result.
Search = Generator[list[Request], list[Outcome], T]


def run_together(searches: Sequence[Search[T]], fit_batch: FitBatch) -> list[T]:
    """Advance several searches in step, so that their fits share batches."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while replies:
        asked: dict[int, list[Request]] = {}
        for number, reply in replies.items():
            try:
                asked[number] = searches[number].send(reply)
            except StopIteration as finished:
                results[number] = finished.value
        outcomes = iter(fit_batch([request for requests in asked.values() for request in requests]))
        replies = {number: [next(outcomes) for _ in requests] for number, requests in asked.items()}
    return [results[number] for number in range(len(searches))]
