"""What limits a result, each with what to do about it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from maunderderiso.errors import code_of
from maunderderiso.lifecycle.analysis.checks.diagnose import CAUTION, ERROR_OF, Diagnostics
from maunderderiso.lifecycle.analysis.checks.each_population import COMMON_YEARS, SPREADS
from maunderderiso.lifecycle.analysis.checks.hindcast import Hindcast, without_skill
from maunderderiso.lifecycle.analysis.choice.bootstrap import Bootstrap
from maunderderiso.lifecycle.analysis.choice.chance import Limit
from maunderderiso.lifecycle.analysis.choice.evidence import crowding
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.analysis.search.selection_result import Selection, distorting_notes
from maunderderiso.lifecycle.analysis.uncertainty.intervals import PARAMETERS
from maunderderiso.lifecycle.fitted.fit import Finding, Fit, estimates_of, fits_of
from maunderderiso.lifecycle.report import population_words
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.mean_effects import mean_effects
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.check import unlinked_surveys
from maunderderiso.lifecycle.study.spawning import spawning
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, rounded

_ENTANGLED, _AS_GOOD = 0.7, 2.0
# Mortality estimates that are right have a coefficient of 1.
_SURPRISING_MORTALITY_COEFFICIENT = 3.0
# A Laplace error of this size moves an AICc by 4, which is the width of a search's last step.
_LARGE_ERROR = 2.0
# A rate that is above this is no survival near 1 that was measured with error.
_NO_SURVIVAL = 1.5

_LEADS = {
    **dict.fromkeys(ERROR_OF.values(), "The ranking of close models is uncertain"),
    "One-step-ahead residuals": "The model's errors in predicting each next index look wrong",
    SPREADS: "Some populations vary more or less than the model says",
    COMMON_YEARS: "The populations share good and bad years that the model lacks",
    "Counts by stage": "The samples of ages or stages fit poorly",
    "Leave-one-out prediction": "The model predicts a left-out index poorly",
    "Retrospective pattern": "Recent abundances change as years are added",
    "Jittered starts": "The fit may not be the best that the model allows",
    "Simulation self-test": "The intervals have not passed a test on simulated data",
}


class Cautions(NamedTuple):
    """The `major` ones change how the findings read. `remarks` only describe the search."""

    major: list[str]
    minor: list[str]
    remarks: list[str]


def _on_effects(fit: Fit, words: Words) -> list[str]:
    found, effects, (table, covariance) = (
        [],
        contents_of(fit.study).design.effects,
        mean_effects(fit),
    )
    estimated = [name for name in fit.effects if name in covariance and covariance[name][name] != 0]
    for position, name in enumerate(estimated):
        size = table["estimate"][name]
        if (
            words.is_turned(name)
            and not effects[name].main_effects
            and size > _SURPRISING_MORTALITY_COEFFICIENT
        ):
            found.append(
                f"{words.effects([name])} acts {size:.0f} times as strongly as its own estimates "
                "of mortality imply, so it may be standing in for something else. Compare a "
                "scenario that takes those estimates at face value."
            )
        for other in estimated[position + 1 :]:
            r = covariance[name][other] / (covariance[name][name] * covariance[other][other]) ** 0.5
            if abs(r) > _ENTANGLED:
                found.append(
                    f"The data can hardly separate {words.effects([name, other])} (correlation "
                    f"{r:.2f}). Read the two together, and do not rely on either's own size."
                )
    return found


def _on_survivals(main: Fit, words: Words) -> list[str]:
    """Only the young of spawners, and what an input gives rise to, can outnumber their source."""
    study, found = contents_of(main.study), []
    graph = study.graph
    young = {graph.transition_from(stage).to for stage in spawning(graph)}
    for stage in graph.leaving if main.converged else ():
        if stage in study.inputs or graph.transition_from(stage).to in young:
            continue
        each = fits_of(main).values() if study.members else [main]
        outputs = (estimates_of(own).outputs(stage) for own in each)
        usual = np.median([(own["after"] / own["before"]).median() for own in outputs])
        found += [
            f"From {words.transition(stage)}, each animal becomes {rounded(usual)} in a typical "
            "year, which no survival can do. Unless they breed there, the surveys differ in their "
            "units or in how much they catch. Read that rate and those abundances as relative."
        ] * bool(usual > _NO_SURVIVAL)
    return found


def _on_curves(main: Fit, rivals: Sequence[Rival], words: Words) -> list[str]:
    close = [
        f"{'no crowding' if form == 'none' else f'a {form.title()} curve'} from "
        f"{words.transition(stage)} (AICc {other.aicc - main.aicc:+.1f})"
        for stage, form, other in rivals
        if other.aicc < main.aicc + _AS_GOOD
    ]
    found = [
        f"The data fit at least about as well with {', or with '.join(close)}. Scenarios and "
        "yields can depend on that choice, so fit those too before relying on one."
    ] * bool(close)
    if main.converged and not main.model.density and catches(main.study):
        found.append(
            "With no crowding in the model, fish that a scenario spares multiply without limit. Do "
            "not rely on the size of the impact of the catch."
        )
    return found


def cautions(
    fits: Mapping[str, Fit], rivals: Sequence[Rival], selection: Selection | None, extras: Extras
) -> Cautions:
    main = next(iter(fits.values()))
    words, found = Words(main.study), Cautions([], [], [])
    usual = main.converged and extras.calibrated.of(main, PARAMETERS) is None
    remedy = " Run with --intervals to widen them." * usual
    few = "years or the populations" if main.study.populations else "years"
    short = f" and are too short if the {few} are few" * usual
    found.major.append(
        "These are associations, and do not prove cause: weigh them with what is known of the "
        f"biology. The intervals leave out the choice of model{short}.{remedy}"
    )
    if main.study.populations:
        screened = bool(selection and selection.settings.get("memory"))
        found.major.extend(population_words.cautions(main, screened=screened))
    if contents_of(main.study).is_brood_table:
        found.major.append(
            "The brood table is taken as exact. Errors in its spawners tend to overstate "
            "productivity and U_MSY. Its recruits must be whole broods, counted before any fishing "
            "and in the units of the spawners."
        )
    for note in extras.evidence.notes if extras.evidence else ():
        (found.minor if code_of(note) is Limit.FEW_FAILURES else found.major).append(
            words.explained(note)
        )
    found.major.extend(crowding(main.study) if selection else [])
    found.major.extend([*extras.calibrated.cautions(), *_on_curves(main, rivals, words)])
    found.major.extend(_on_survivals(main, words))
    found.major.extend([*contents_of(main.study).doubts, *unlinked_surveys(main.study)])
    for title, fit in fits.items():
        for text in (*fit.problems, *_on_effects(fit, words)):
            plain = fit is main and code_of(text) is not Finding.BOUNDARY
            if words.plain(text, fit) not in found.major:
                said = f"{capital(title)} model: " * (not plain) + words.plain(text, fit)
                (found.major if plain else found.minor).append(said)
    for note in (note for note in selection.notes if note != selection.lost) if selection else ():
        distorts = selection and note in distorting_notes(selection)
        (found.major if distorts else found.remarks).append(words.plain(note, main))
    for result in extras.others:
        if isinstance(result, Diagnostics):
            for check, _, detail in result.table[result.table["verdict"] == CAUTION].to_numpy():
                slight = check in ERROR_OF.values() and abs(result.laplace_error) < _LARGE_ERROR
                (found.minor if slight else found.major).append(
                    f"{_LEADS.get(check, check)}. {detail}"
                )
        found.major.extend(without_skill(result) if isinstance(result, Hindcast) else [])
        found.minor.extend(result.problems if isinstance(result, Bootstrap) else [])
        if isinstance(result, Bootstrap) and result.false_selection_rate > 0:
            found.minor.append(
                "In simulations with no true effects, this search still chose some "
                f"{result.false_selection_rate:.0%} of the time. Rely only on those established."
            )
    return found
