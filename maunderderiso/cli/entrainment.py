"""maunderderiso entrainment"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import maunderderiso as md
from maunderderiso.cli import shared
from maunderderiso.errors import StudyError

if TYPE_CHECKING:
    from maunderderiso.tables.settings import Settings

_MODELS = ("competing-risks", "facility-counts", "salvage-rule")
_LEVEL, _FLOOR = 0.8, -9000.0


def add_to(commands: shared.Commands) -> None:
    command = shared.family(commands, "entrainment", "the models of losses to water exports")
    init = command(_init, "write a commented study with simulated tables", "competing-risks mine")
    shared.add_init_options(init, _MODELS)
    fit = command(_fit, "fit the model that a study file describes", "mine --out results")
    shared.add_fit_options(fit)
    group = fit.add_argument_group("for the competing-risks model")
    for flag, meaning in (
        ("--select", "choose among the effects, two at a time"),
        ("--leave-one-out", "predict each observation from the others"),
        ("--sensitivity", "refit with other catchabilities and biases"),
    ):
        group.add_argument(flag, action="store_true", help=meaning)
    group.add_argument(
        "--flow-limits",
        metavar="FLOW",
        type=float,
        nargs="+",
        help="project three years under each",
    )
    take = command(
        _take_limit, "the lognormal prediction limit of yearly rates", "1.7 12.3 3.7 3.4"
    )
    take.add_argument("rates", metavar="RATE", type=float, nargs="+")
    rule = fit.add_argument_group("for the take limit that follows from a salvage rule")
    rule.add_argument(
        "--floor",
        metavar="FLOW",
        type=float,
        default=_FLOOR,
        help="under all limits (default: -9000)",
    )
    for own in (take, rule):
        own.add_argument("--level", metavar="P", type=float, default=_LEVEL, help="default: 0.8")
        own.add_argument("--drop-zeros", action="store_true", help="leave out rates of zero")


def _init(options: argparse.Namespace) -> int:
    from maunderderiso.tables.study_file import starter_text

    text = starter_text("entrainment", options.model)
    arguments = md.entrainment.example(options.model)
    return shared.write_starter(options.folder, text, arguments, "entrainment fit")


def _take_limit(options: argparse.Namespace) -> int:
    limit = md.entrainment.take_limit(options.rates, options.level, drop_zeros=options.drop_zeros)
    print(f"{limit:.6g}")
    return 0


def _fit(options: argparse.Namespace) -> int:
    from maunderderiso.tables.study_file import arguments_for

    model, given, path = shared.read_model(options, _MODELS)
    shared.check_out(options, model.replace("-", "_"))
    if model != "salvage-rule" and _asks_for_limit(options):
        raise StudyError(f"{path} describes a {model} model, and that flag is for a salvage rule.")
    if model == "competing-risks":
        return _competing_risks(options, given, path)
    if options.select or options.leave_one_out or options.sensitivity or options.flow_limits:
        raise StudyError(f"{path} describes a {model} model, and that flag is for competing risks.")
    if model == "salvage-rule":
        arguments = arguments_for(md.entrainment.salvage_rule, given, path, ["days"])
        return _salvage_rule(options, arguments)
    arguments = {"seed": options.seed, "device": options.device}
    arguments |= arguments_for(md.entrainment.facility_counts, given, path, ["counts", "trials"])
    fit = md.entrainment.facility_counts(**arguments)
    extras = [md.entrainment.predictive_check(fit, seed=options.seed)] if fit.converged else []
    return shared.finish(options, fit, extras)


def _asks_for_limit(options: argparse.Namespace) -> bool:
    return (options.level, options.floor, options.drop_zeros) != (_LEVEL, _FLOOR, False)


def _salvage_rule(options: argparse.Namespace, arguments: "Settings") -> int:
    """A rule that gives no take limit is still a result, unless a limit was asked for."""
    from maunderderiso.entrainment.salvage.rates import TakeLimit

    rule = md.entrainment.salvage_rule(**arguments)
    try:
        limit = TakeLimit.of(rule, options.level, options.floor, drop_zeros=options.drop_zeros)
    except StudyError as error:
        status = shared.finish(options, rule, [])
        print(f"maunderderiso: there is no take limit. {error}", file=sys.stderr)
        return status or shared.BAD_INPUT * _asks_for_limit(options)
    return shared.finish(options, rule, [limit])


def _competing_risks(options: argparse.Namespace, given: "Settings", path: Path) -> int:
    from maunderderiso.entrainment.risks.study import TABLES, prepared_of
    from maunderderiso.tables import settings
    from maunderderiso.tables.study_file import arguments_for

    models, device = md.entrainment, options.device
    how = settings.keyed(given.pop("fit", None), ("effects", "priors", "fixed"), f"{path}, fit")
    study = models.Study(**arguments_for(models.Study, given, path, TABLES))
    if options.flow_limits and not prepared_of(study).flow:
        raise StudyError(f"{path}: --flow-limits needs 'flow', the list of flow covariates.")
    extras: list[object] = []
    if options.select:
        search = models.select(study, forced=how.pop("effects", ()), device=device, **how)
        fit, extras = search.best, [search]
    else:
        fit = models.competing_risks(study, device=device, **how)
    if fit.converged and prepared_of(study).flow:
        try:
            extras.append(models.flow_response(fit))
        except StudyError as error:
            print(f"maunderderiso: mortality is not drawn against flow. {error}", file=sys.stderr)
    if fit.converged and options.leave_one_out:
        extras.append(models.leave_one_out(fit, device=device))
    if fit.converged and options.sensitivity:
        extras.append(models.sensitivity(fit, device=device))
    if fit.converged and options.flow_limits:
        try:
            extras.append(models.project(fit, flow_limits=options.flow_limits, seed=options.seed))
        except StudyError:  # the rest of the run is still worth keeping
            shared.finish(options, fit, extras)
            raise
    return shared.finish(options, fit, extras)
