"""maunderderiso surveys"""

import argparse

import maunderderiso as md
from maunderderiso.cli import shared
from maunderderiso.errors import StudyError

_MODELS = (
    "occupancy",
    "dynamic-occupancy",
    "multistate-occupancy",
    "n-mixture",
    "regional-abundance",
)


def add_to(commands: shared.Commands) -> None:
    command = shared.family(commands, "surveys", "occupancy and abundance when fish are missed")
    init = command(_init, "write a commented study with a simulated table", "n-mixture mine")
    shared.add_init_options(init, _MODELS)
    fit = command(_fit, "fit the model that a study file describes", "mine --out results")
    shared.add_fit_options(fit)
    fit.add_argument("--select", action="store_true", help="choose among the formulas' terms")
    fit.add_argument("--cross-validate", metavar="FOLDS", type=int, help="predict held-out sites")
    fit.add_argument("--bootstrap", metavar="N", type=int, help="test the fit with N simulations")
    fit.add_argument(
        "--indices", metavar="STAGE", help="make indices.csv for this life-cycle stage"
    )


def _init(options: argparse.Namespace) -> int:
    from maunderderiso.tables.study_file import starter_text

    text, table = starter_text("surveys", options.model), md.surveys.example(options.model)
    return shared.write_starter(options.folder, text, {"table": table}, "surveys fit")


def _fit(options: argparse.Namespace) -> int:
    from maunderderiso.surveys.indices import IndicesTable
    from maunderderiso.surveys.selecting import season_terms
    from maunderderiso.tables.study_file import arguments_for

    model, given, path = shared.read_model(options, _MODELS)
    name, surveys, device = model.replace("-", "_"), md.surveys, options.device
    shared.check_out(options, name)
    if options.indices and model.endswith("occupancy"):
        raise StudyError(f"--indices needs a model of abundance, and {path} describes {model}.")
    function, extras = getattr(surveys, name), list[object]()
    fit = function(**{"device": device} | arguments_for(function, given, path, ["table"]))
    if options.select:
        forced = season_terms(fit) if options.indices else []
        search = surveys.select(fit, forced=forced, device=device)
        fit, extras = search.best, [search]
    if fit.converged and options.indices:
        extras.append(IndicesTable(fit.indices(options.indices)))
    if fit.converged and options.cross_validate is not None:
        extras.append(
            surveys.cross_validate(fit, options.cross_validate, seed=options.seed, device=device)
        )
    if fit.converged and options.bootstrap is not None:
        extras.append(
            surveys.goodness_of_fit(fit, options.bootstrap, seed=options.seed, device=device)
        )
    return shared.finish(options, fit, extras)
