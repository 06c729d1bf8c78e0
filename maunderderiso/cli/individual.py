"""maunderderiso individual"""

import argparse
from pathlib import Path

import maunderderiso as md
from maunderderiso.cli import shared

_SETTINGS = "study.toml"
_STARTER = """# Settings for the individual-based model. The tables beside this file are generated.
model = "individual"

# Any of the record of parameters. These two are the ones that the author calibrates.
[parameters]
mortality_multiplier = 1.2753
turbidity_penalty = 0.63

# Each is compared with the baseline on the same random numbers.
[scenarios]
"flow limit" = { flow = { min = -2500 } }
"more summer prey" = { prey = { multiply = 1.2, months = [6, 7, 8] } }
"""


def add_to(commands: shared.Commands) -> None:
    command = shared.family(commands, "individual", "the individual-based model")
    init = command(_init, "write a generated example environment, with its settings", "mine")
    init.add_argument("folder", metavar="DIR", type=Path, help="where to write it")
    run = command(_run, "simulate an environment, and its scenarios", "mine --out results")
    run.add_argument(
        "folder", metavar="DIR", type=Path, help="the authors' files, or conditions.csv"
    )
    shared.add_output_options(run)
    run.add_argument(
        "--settings", metavar="FILE", type=Path, help=f"default: DIR/{_SETTINGS}, if any"
    )
    run.add_argument("--runs", metavar="N", type=int, default=300, help="default: 300")
    run.add_argument("--capacity", metavar="N", type=int, help="the most young that a run can hold")
    run.add_argument(
        "--calibrate", metavar="GROWTH", type=float, help="first reach this June growth"
    )
    run.add_argument("--sensitivity", action="store_true", help="hold each input at two years")
    run.add_argument("--threads", metavar="N", type=int, help="default: one for each core")
    run.add_argument("--scheduler", metavar="ADDRESS", help="do the runs on this Dask cluster")
    run.add_argument("--checkpoint", metavar="DIR", help="keep finished runs here, and resume")


def _init(options: argparse.Namespace) -> int:
    example = md.individual.example_environment()
    tables = {name: getattr(example, name) for name in ("conditions", "diet", "moves")}
    return shared.write_starter(options.folder, _STARTER, tables, "individual run")


def _run(options: argparse.Namespace) -> int:
    from maunderderiso.tables import settings
    from maunderderiso.tables.study_file import read_settings

    individual, path = md.individual, options.settings or options.folder / _SETTINGS
    given = read_settings(path, []) if options.settings or path.is_file() else {}
    given = settings.keyed(
        given, ("model", "parameters", "scenarios", "burn_in", "south_delta"), str(path)
    )
    stated = settings.keyed(
        given.get("parameters"), vars(individual.Parameters()), f"{path}, parameters"
    )
    environment = individual.read_environment(
        options.folder, south_delta=given.get("south_delta", "entrainment")
    )
    changes = settings.mapping(given.get("scenarios"), f"{path}, scenarios")
    scenarios = {name: environment.changed(change) for name, change in changes.items()}
    shared.check_out(options, "simulation")
    how = {name: getattr(options, name) for name in ("runs", "seed", "capacity")}
    how |= {"parameters": individual.Parameters(**stated), "burn_in": given.get("burn_in")}
    extras: list[object] = []
    with shared.cluster(options.scheduler) as client:
        where = {name: getattr(options, name) for name in ("device", "threads", "checkpoint")}
        where["client"] = client
        if options.calibrate is not None:
            calibration = individual.calibrate(environment, options.calibrate, **how, **where)
            result, extras = calibration.simulation, [calibration]
        else:
            result = individual.simulate(environment, **how, **where)
        if result.complete and scenarios:
            extras.append(individual.compare(result, scenarios, **where))
        if result.complete and options.sensitivity:
            extras.append(individual.sensitivity(result, **where))
    status = shared.finish(options, result, extras)
    return status if result.complete else shared.NOT_CONVERGED
