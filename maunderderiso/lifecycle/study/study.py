"""The Study: stages, indices, covariates and candidate effects, validated together."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast
from weakref import WeakKeyDictionary

import pandas as pd

from maunderderiso.errors import StudyError, code_of
from maunderderiso.lifecycle.study import broods
from maunderderiso.lifecycle.study import candidates as candidate_table
from maunderderiso.lifecycle.study.contents import TABLES, Contents
from maunderderiso.lifecycle.study.labels import Remark
from maunderderiso.lifecycle.study.populations import Populations, read_contents
from maunderderiso.lifecycle.study.scenarios import ImpactScenario
from maunderderiso.lifecycle.study.surveys import Survey
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.result import inline
from maunderderiso.tables import settings
from maunderderiso.tables.sources import Checked, verbatim


class Study:
    """The data of one population or several, and the questions to ask of it. A study never changes.

    The arguments are the keys of a study file, which docs/study-file.md describes. A table is a
    data frame, a path, or a dict of `file` and reading options.

    Args:
        stages: The life stages in their order within a year. With no transitions, splits or sums,
            each feeds the next, and the last feeds the first of the next year.
        indices: Columns year, stage, index, and optionally survey and se or cv; or a wide table.
        covariates: A year column, and a column for each covariate.
        candidates: The effects to try. By default, every covariate at every stage.
        transitions: By the stage that is left: `to`, the stage it becomes, and `lag` in years.
            `crowded_by` names an earlier stage whose abundance crowds it, in place of its own.
        splits: By the stage that is divided: `to`, the lag of each destination, and `vary`,
            whether the shares differ from year to year.
        sums: By stage, the stages that it counts: a list, or weights that may be "estimate". An
            input's weight may be -1, for a removal.
        inputs: By stage, an abundance that is known: a covariate's name, or a number.
        broods: Columns year, spawners and recruits, in place of the life cycle and the indices.
        compositions: A table, or a list of them, with a year column and counts by stage.
        year_step: The years from one step of the model to the next: 2 for pink salmon.
        autocorrelated: Stages whose process errors have memory in every model.
        drifting: Stages whose productivity is a random walk in every model.
        approximation: "laplace", "gauss-newton", or "auto" for the second where the first fails.
        populations: With a `population` column in the indices: each one's group and size.
        synchronous: Stages whose process errors the populations partly share, in every model.
        pooling: "shared", "varying", "grouped" or "separate", by family, parameter or effect.
        name: A title for reports.
        credit: Who made the data.
        years: The first and last year. By default, those of the indices.
        error: "normal", "lognormal" or "student", for surveys that do not state their own.
        surveys: By name: `error`, `catchability`, `extra_sd`, `power`, `detection_limit` and
            `measures`.
        initial_sd: The standard deviation of the log outputs from before the study, as one number
            or by stage. By default it is 0, or 1 for a stage whose lag is over one step or whose
            output meets a first index that has no standard error.
        logistic: Stages whose survival is logistic, and so stays below 1.
        components: Sets of covariates to replace by their principal components.
        forced: Effects that are in every model.
        fixed: Parameter values held in every model that has the parameter.
        priors: Normal priors, as (mean, sd), in every model that has the parameter.
        scenarios: Density forms by stage, for each named scenario that `select` searches.
        impacts: Named impact scenarios, each with `remove`, `replace`, `shares` or `fixed`.
        actions: Named actions to compare, each with `replace`, `shares`, `inputs` or `release`;
            and beside them the comparison's `threshold`, `horizon`, `resample` and `stage`.
        labels: By stage or covariate, the report's words for it. A covariate may have a dict of
            `label`, `unit` and `rise`, the words after an amount of it, as "warmer in July".

    Raises:
        StudyError: With the table, row and column at fault, and the remedy.
    """

    def __init__(
        self,
        stages: Sequence[str] | None = None,
        indices: Any = None,
        covariates: Any = None,
        candidates: Any = None,
        *,
        transitions: Mapping[str, Any] | None = None,
        splits: Mapping[str, Any] | None = None,
        sums: Mapping[str, Any] | None = None,
        compositions: Any = None,
        year_step: int = 1,
        autocorrelated: Sequence[str] = (),
        name: str = "Study",
        credit: str = "",
        years: Sequence[int] | None = None,
        error: str = "normal",
        surveys: Mapping[str, Any] | None = None,
        initial_sd: float | Mapping[str, float] | None = None,
        logistic: Sequence[str] = (),
        components: Mapping[str, Any] | None = None,
        forced: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
        priors: Mapping[str, Any] | None = None,
        scenarios: Mapping[str, Mapping[str, str]] | None = None,
        impacts: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        inputs: Mapping[str, str | float] | None = None,
        drifting: Sequence[str] = (),
        approximation: str = "auto",
        broods: Any = None,
        populations: Any = None,
        synchronous: Sequence[str] = (),
        pooling: Mapping[str, str] | None = None,
        actions: Mapping[str, Any] | None = None,
    ) -> None:
        given = locals()
        self._contents = read_contents({key: given[key] for key in KEYS})

    @property
    def name(self) -> str:
        return self._contents.name

    @property
    def credit(self) -> str:
        return self._contents.credit

    @property
    def stages(self) -> tuple[str, ...]:
        return self._contents.stages

    @property
    def years(self) -> tuple[int, ...]:
        """Every year from the first to the last, by `year_step`, surveyed or not."""
        return tuple(self._contents.years.tolist())

    @property
    def populations(self) -> tuple[str, ...]:
        """Their names, if there are several."""
        return tuple(self._contents.members)

    @property
    def indices(self) -> pd.DataFrame:
        """A copy of the observed indices: year, stage, survey, index, se."""
        return self._contents.indices.copy()

    @property
    def compositions(self) -> list[pd.DataFrame]:
        """A copy of each table of counts by stage, with a year column."""
        return [table.reset_index() for table in self._contents.compositions]

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates as read, with a year column and with gaps unfilled."""
        return self._contents.covariates.reset_index()

    @property
    def candidates(self) -> pd.DataFrame:
        """A copy of the candidate effects, with defaults filled in."""
        effects, labels = self._contents.design.effects.values(), self._contents.labels
        return candidate_table.as_frame(candidate_table.labelled(e, labels) for e in effects)

    @property
    def surveys(self) -> dict[str, Survey]:
        return dict(self._contents.surveys)

    @property
    def scenarios(self) -> dict[str, dict[str, str]]:
        return copy.deepcopy(self._contents.scenarios)

    @property
    def impacts(self) -> dict[str, ImpactScenario]:
        return copy.deepcopy(self._contents.impacts)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, filled in or left out while reading."""
        return tuple(self._contents.notes)

    def replace(self, **changes: Any) -> "Study":
        """A new study with some arguments changed, as in `study.replace(forced=["flow"])`."""
        old = self._contents
        arguments = old.arguments() | old.stated
        changed = settings.keyed(changes, [*arguments, "broods"], "Study.replace")
        changed |= _for_broods(old, changed)
        for role in (role for role in TABLES if role not in changed):
            # Other effects may read a covariate that none did when it was checked.
            newly_read = role == "covariates" and changed.keys() & {"candidates", "components"}
            if isinstance(arguments[role], list):
                arguments[role] = list(map(Checked, arguments[role]))
            elif arguments[role] is not None and not newly_read:
                arguments[role] = Checked(arguments[role])
        study = Study(**arguments | changed)
        if "labels" not in changed:  # those of columns that have gone need no note
            study._contents.notes = [n for n in study.notes if code_of(n) is not Remark.UNUSED]
        study._contents.keep_notes_of(old, changed)
        return study

    def __repr__(self) -> str:
        return (
            f"<Study '{self._contents.name}': {self.years[0]}–{self.years[-1]}, stages "
            f"{', '.join(self._contents.stages)}; {len(self._contents.indices)} indices, "
            f"{len(self._contents.design.effects)} candidate effects>"
        )


KEYS = tuple(inspect.signature(Study).parameters)


def brood_table(table: Any, covariates: Any = None, **keys: Any) -> Study:
    """The study of a table of spawners and their recruits, both taken as exact.

    Its stages are `spawners` and `recruits`, and its years are brood years. A Ricker fit equals
    the regression of log(R/S) on S, whose intercept is log a − σ²/2.

    Args:
        table: Columns year, spawners and recruits, or usual headings such as "Brood year",
            "Escapement" and "Returns". A brood that lacks either number is noted and not fitted.
        covariates: A column of brood years, and a column for each covariate.
        **keys: Other arguments of `Study`, such as `name`, `candidates` or `drifting`.

    Raises:
        StudyError: With the row and column at fault, and the remedy.
    """
    if table is None:
        raise StudyError("brood_table: give a data frame or a file's name.")
    others = [key for key in KEYS if key not in ("broods", "covariates")]
    return Study(broods=table, covariates=covariates, **settings.keyed(keys, others, "brood_table"))


def _for_broods(old: Contents, changed: Mapping[str, Any]) -> dict[str, Any]:
    """A brood table's spawners are kept among its covariates, yet either may be replaced alone."""
    if changed.get("broods") is not None:
        others = old.covariates.drop(columns=broods.SPAWNERS, errors="ignore")
        kept = {"covariates": Checked(others.reset_index()) if others.shape[1] else None}
        return dict.fromkeys(broods.IMPLIED) | kept | dict(changed)
    if "covariates" in changed and old.inputs == broods.brood_keys()["inputs"]:
        seen = old.indices.groupby(list(old.covariates.index.names))["index"].mean()
        table, place = old.covariates.assign(recruits=seen), "Study.replace, covariates"
        return {"covariates": broods.with_spawners(changed["covariates"], table, place, [])}
    return {}


def contents_of(study: Study) -> Contents:
    return study._contents


def members_of(contents: Contents) -> dict[str, Study]:
    """Each population of a study as a study of its own, with the whole's years and scaling."""
    if contents not in _MEMBERS:
        _MEMBERS[contents] = {name: study_of(own) for name, own in contents.members.items()}
    return _MEMBERS[contents]


_MEMBERS: WeakKeyDictionary[Contents, dict[str, Study]] = WeakKeyDictionary()


def study_of(contents: Contents) -> Study:
    study = object.__new__(Study)
    study._contents = contents
    return study


def with_data(study: Study, indices: pd.DataFrame, compositions: Sequence[pd.DataFrame]) -> Study:
    """The same study with rows redrawn or left out, and so not checked again."""
    other = copy.copy(study)
    other._contents = study._contents.with_data(indices, compositions)
    return other


def with_members(study: Study, members: Sequence[Study]) -> Study:
    """The same populations with other data, and so not checked again."""
    own = dict(zip(study.populations, map(contents_of, members), strict=True))
    return study_of(cast(Populations, study._contents).with_members(own))


def altered(study: Study, change: Callable[[Contents], Mapping[str, object]]) -> Study:
    """With other values in its contents and in each population's. Nothing is checked again."""

    def copied(own: Contents) -> Contents:
        vars(other := copy.copy(own)).update(change(own))
        return other

    whole = copied(study._contents)
    whole.members = {name: copied(own) for name, own in whole.members.items()}
    for own in whole.members.values():
        own.whole = whole
    return study_of(whole)


def with_approximation(study: Study, approximation: str) -> Study:
    """A fit's own study names the approximation that it needed, so that its refits use it too."""
    fell_back = study._contents.fell_back or approximation != study._contents.approximation
    return altered(study, lambda _: {"approximation": approximation, "fell_back": fell_back})


def with_covariates(study: Study, covariates: pd.DataFrame, note: str) -> Study:
    """With other values of its inputs. Nothing is checked or scaled again."""
    other = with_approximation(study, study._contents.approximation)
    other._contents.covariates, other._contents.notes = covariates, [*study.notes, note]
    return other


def at_knots(study: Study, knots: Mapping[str, float]) -> Study:
    """The same study, with columns that are made at these knots. A fit still chooses its own."""
    if knots == study._contents.design.knots:
        return study
    other = copy.copy(study)
    other._contents = study._contents.at_knots(knots)
    return other


def study_record(study: Study) -> Record:
    own = study._contents
    read = {"notes": own.notes, "blanks": own.blanks, "fell_back": own.fell_back}
    return {"arguments": own.arguments(), "stated": own.stated} | read


def study_from_record(record: Record) -> Study:
    # In format 1 the first state was always a parameter.
    arguments: Record = {"initial_sd": 0.0, **inline(record["arguments"], *TABLES[:3])}
    for table in arguments.get("compositions") or ():
        inline({"compositions": table}, "compositions")
    with verbatim():
        study = Study(**arguments)
    own = study._contents
    on_tables = [note for note in record["notes"] if note not in own.inferred_notes]
    own.table_notes = dict.fromkeys(TABLES, on_tables)
    own.notes, own.stated = list(record["notes"]), record["stated"]
    own.blanks, own.fell_back = record.get("blanks", own.blanks), record.get("fell_back", False)
    return study


def require_one_population(study: Study, analysis: str = "This analysis") -> None:
    if study.populations:
        raise StudyError(
            f"{analysis} is for a study of one population, and this one has "
            f"{len(study.populations)}. Run it on a study of one population's rows."
        )


def require_study(study: object) -> Study:
    if not isinstance(study, Study):
        raise StudyError(
            f"Give a Study, not {type(study).__name__}. load_study reads one from its name or path."
        )
    return study
