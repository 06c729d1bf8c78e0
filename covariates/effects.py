"""What a candidate effect is."""

from dataclasses import dataclass, field

from covariates.shapes import Shape

TIMINGS = ("before", "after", "capacity", "catchability")
SIGNS = {"positive": 1, "negative": -1, "any": 0}
SCALINGS = ("normalize", "mean", "mortality", "none")


@dataclass(frozen=True)
class Effect:
    """A covariate acting on the transition that leaves a stage, or on a survey's catchability.

    A square or an interaction names its `main_effects`, and its column is their product. One
    with a `shape` keeps the user's text for it as its `covariate`.
    """

    name: str
    covariate: str
    from_stage: str
    timing: str = "after"
    sign: str = "any"
    scaling: str = "normalize"
    year_offset: int = 0
    group: str = ""
    bounded: bool = False
    main_effects: tuple[str, ...] = ()
    survey: str = ""
    # For reports. Two effects that differ only in these are the same effect.
    label: str = field(default="", compare=False)
    unit: str = field(default="", compare=False)
    shape: Shape | None = field(default=None, repr=False)

    @property
    def source(self) -> str:
        """The covariate, before any shape is taken."""
        return self.shape.source if self.shape else self.covariate
