"""The error processes that a study or a model may give to a transition, besides plain noise."""

from collections.abc import Iterator
from typing import NamedTuple


class Processes(NamedTuple):
    """The stages that have each. A field is also a study key and an argument of `Model`."""

    autocorrelated: tuple[str, ...] = ()
    drifting: tuple[str, ...] = ()
    synchronous: tuple[str, ...] = ()

    @classmethod
    def of(cls, holder: object) -> "Processes":
        """Those of a `Model`, or of anything else with these attributes."""
        return cls(*(tuple(getattr(holder, key)) for key in cls._fields))

    def named(self) -> Iterator[tuple[str, tuple[str, ...]]]:
        return zip(self._fields, self, strict=True)

    def joined(self, other: "Processes") -> "Processes":
        return Processes(*(tuple(dict.fromkeys(a + b)) for a, b in zip(self, other, strict=True)))


# Those that one population can have.
ALONE = ("autocorrelated", "drifting")


class ProcessWords(NamedTuple):
    # In a scenario's name, in a summary, and in a report's methods.
    tag: str
    heading: str
    methods: str


PROCESS_WORDS = {
    "autocorrelated": ProcessWords(
        "memory", "Memory in process errors", "first-order autocorrelated errors"
    ),
    "drifting": ProcessWords("drift", "Drifting productivity", "a random walk in log productivity"),
    "synchronous": ProcessWords(
        "synchrony", "Errors shared between populations", "errors that the populations partly share"
    ),
}
