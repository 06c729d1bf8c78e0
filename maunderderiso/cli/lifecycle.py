"""The life-cycle model's commands: run, fit, check and init."""

import argparse
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import maunderderiso as md
from maunderderiso.cli import shared
from maunderderiso.cli.shared import BAD_INPUT, NOT_CONVERGED, check_out, cluster
from maunderderiso.errors import StudyError

if TYPE_CHECKING:
    from maunderderiso.tables.settings import Settings

_SEARCH_OPTIONS = (
    *("method", "stop_delta", "alternative_delta", "max_steepness", "max_steps", "within"),
    *("scenarios", "forced", "memory", "device", "batch_width", "threads", "checkpoint"),
)
_DETAILS = "Details\n-------"


def add_to(commands: shared.Commands) -> None:
    command = partial(shared.command, commands)
    run = command(
        _run, "search for effects, analyse impacts and write a report", "delta-smelt --out results"
    )
    _add_run_options(run)
    fit = command(
        _fit,
        "fit one model and print its estimates",
        "delta-smelt --density juveniles=ricker --effects TpAJ_LB EPAJ_LB",
    )
    _add_fit_options(fit)
    for sub in (run, fit):
        sub.set_defaults(status=0)
        _add_trust_options(sub, searching=sub is run)
        sub.add_argument(
            "--device", choices=("cpu", "gpu"), help="where to fit (default: JAX's choice)"
        )
        sub.add_argument(
            "--approximation",
            choices=("auto", "laplace", "gauss-newton"),
            help="of the likelihood; auto is laplace unless that fails (default: the study's)",
        )
    check = command(
        _check, "say what was read from a study, and flag collinear covariates", "my-study"
    )
    for sub in (run, fit, check):
        sub.add_argument(
            "study",
            metavar="STUDY",
            help="a study file, its folder, delta-smelt, simulated-salmon or simulated-stocks",
        )
    init = command(
        _init, "write a commented starter study", "my-study --life-cycle salmon --ages 3 4 5"
    )
    init.add_argument("folder", metavar="DIR", type=Path, help="where to write it")
    init.add_argument(
        "--life-cycle",
        metavar="NAME",
        help="annual (the default), age-structured, salmon, salmon-with-smolts or brood-table",
    )
    init.add_argument(
        "--populations",
        action="store_true",
        help="write an example of several populations, which is a brood table",
    )
    init.add_argument(
        "--ages",
        metavar="AGE",
        type=int,
        nargs="+",
        help="years since the brood year: those at which salmon return (default: 3 4 5), or every "
        "age up to the plus group (default: 1 2 3)",
    )
    init.add_argument(
        "--smolt-age",
        metavar="AGE",
        type=int,
        help="years from the brood year to the count of smolts (default: 2)",
    )


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("results"),
        help="the folder for report.html and the tables (default: results)",
    )
    run.add_argument("--quiet", action="store_true", help="print only what went wrong")
    search = run.add_argument_group("the search")
    search.add_argument(
        "--method",
        choices=("stepwise", "exhaustive"),
        help="two effects at a time (the default), or every subset",
    )
    search.add_argument(
        "--scenarios", metavar="NAME", nargs="+", help="only these of the study's density scenarios"
    )
    search.add_argument(
        "--forced", metavar="EFFECT", nargs="+", help="effects to put in every model"
    )
    search.add_argument(
        "--memory",
        action=argparse.BooleanOptionalAction,
        help="choose which stages have memory or drift (default: unless the study is annual)",
    )
    for flag, meaning in (
        ("--stop-delta", "stop when a step is this far above the lowest AICc (default: 4)"),
        (
            "--alternative-delta",
            "the alternative is the simplest model this close to the best (default: 2)",
        ),
        ("--max-steepness", "exclude models with a steepness above this (default: 0.8)"),
        ("--within", "an exhaustive search finds every model this close to the best (default: 4)"),
    ):
        search.add_argument(flag, metavar="X", type=float, help=meaning)
    search.add_argument("--max-steps", metavar="N", type=int, help="stop after this many steps")
    long = run.add_argument_group("long jobs")
    long.add_argument(
        "--threads", metavar="N", type=int, help="local threads (default: one for each core)"
    )
    long.add_argument(
        "--batch-width",
        metavar="N",
        type=int,
        help="fits that advance together (default: to suit the device)",
    )
    long.add_argument("--scheduler", metavar="ADDRESS", help="do the fits on this Dask cluster")
    long.add_argument(
        "--checkpoint", metavar="DIR", help="keep finished fits here; the same command then resumes"
    )


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    for flag, metavar, meaning in (
        (
            "--density",
            "STAGE=FORM",
            "beverton-holt, ricker or deriso-schnute for the transition that leaves a stage",
        ),
        ("--effects", "NAME", "candidate effects to estimate"),
        ("--autocorrelated", "STAGE", "stages whose process errors have memory"),
        ("--drifting", "STAGE", "stages whose productivity is a random walk"),
        ("--synchronous", "STAGE", "stages whose process errors the populations partly share"),
        (
            "--pooling",
            "KEY=RULE",
            "shared, varying, grouped or separate, for a family, parameter or effect of several "
            "populations",
        ),
        ("--fixed", "NAME=VALUE", "parameters or effects to hold at a value"),
        ("--priors", "NAME=MEAN,SD", "normal priors"),
    ):
        fit.add_argument(
            flag, metavar=metavar, nargs="+", action="extend", default=[], help=meaning
        )
    fit.add_argument("--out", metavar="DIR", type=Path, help="also write a report and tables here")


def _add_trust_options(sub: argparse.ArgumentParser, *, searching: bool) -> None:
    group = sub.add_argument_group(
        "how far to trust it (the report always has the Laplace error and residuals)"
    )
    group.add_argument(
        "--intervals",
        action="store_true",
        help="calibrate the intervals by refitting the model to simulated studies",
    )
    group.add_argument(
        "--diagnose", action="store_true", help="add leave-one-out, peels, jitter and a self-test"
    )
    group.add_argument(
        "--profile",
        metavar="NAME",
        nargs="*",
        help="profile these parameters, or else every effect",
    )
    group.add_argument(
        "--hindcast",
        metavar="YEARS",
        type=int,
        nargs="?",
        const=10,
        help="repeat it all from each of so many past years (default: 10), and score its forecasts",
    )
    group.add_argument(
        "--project", metavar="YEARS", type=int, help="project this far, with covariates resampled"
    )
    group.add_argument(
        "--seed", metavar="N", type=int, default=0, help="for all that is random (default: 0)"
    )
    if searching:
        group.add_argument(
            "--no-evidence",
            dest="evidence",
            action="store_false",
            help="skip testing each effect against what the search finds by chance",
        )
        group.add_argument(
            "--average", action="store_true", help="average over the well-supported models"
        )
        group.add_argument(
            "--bootstrap",
            metavar="N",
            type=int,
            help="repeat the search on N simulated studies, and on N with no effects",
        )


def _extras(
    options: argparse.Namespace, fit: "md.Fit", selection: "md.Selection | None", **where: Any
) -> Iterator[object]:
    """One that cannot be made is reported, and does not cost the user the rest of the run."""
    from maunderderiso.lifecycle.analysis.checks.hindcast import Hindcast
    from maunderderiso.lifecycle.analysis.choice.average import Average
    from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
    from maunderderiso.lifecycle.study.study import contents_of

    progress = where.get("progress")
    diagnose = partial(md.diagnose, fit, seed=options.seed, **where)
    if not options.diagnose:
        diagnose = partial(diagnose, leave_one_out=False, peels=0, jitters=0, replicates=0)
    wanted: list[Callable[[], object]] = [diagnose]
    if selection and options.evidence and len(fit.study.candidates):
        wanted.insert(0, partial(md.evidence, selection, seed=options.seed, **where))
    if options.intervals:
        from maunderderiso.compute.resources import Resources
        from maunderderiso.lifecycle.report.calibrated import for_report

        wanted.append(partial(for_report, fit, options.seed, Resources(**where)))
    if options.profile is not None:
        wanted += [
            partial(md.profile, fit, name, progress=progress)
            for name in options.profile or fit.model.effects
        ]
    if selection and options.average:
        wanted.append(partial(md.average, selection, **where))
    if selection and options.bootstrap is not None:
        wanted.append(
            partial(md.bootstrap, selection, options.bootstrap, seed=options.seed, **where)
        )
    if options.hindcast is not None:
        wanted.append(partial(md.hindcast, selection or fit, options.hindcast, **where))
    done: list[object] = []

    def earlier(kind: type) -> Any:
        return next((own for own in done if isinstance(own, kind)), None)

    if options.project is not None:
        project = partial(md.project, fit, options.project, seed=options.seed, progress=progress)
        wanted.append(lambda: project(hindcast=earlier(Hindcast)))
    if contents_of(fit.study).plan.actions:
        wanted.append(
            lambda: md.actions(
                earlier(Average) or fit, evidence=earlier(Evidence), seed=options.seed
            )
        )
    for make in wanted if fit.converged else ():
        try:
            done.append(made := make())
            yield from made if isinstance(made, list) else [made]
        except StudyError as error:
            print(f"maunderderiso: error: {error}", file=sys.stderr)
            options.status = BAD_INPUT


def _printed(extras: Sequence[Any]) -> list[object]:
    """Of the calibrated intervals, only the first table, which is that of the parameters."""
    from maunderderiso.lifecycle.report.answers.answer import Answer
    from maunderderiso.lifecycle.report.calibrated import is_calibrated, summary

    extras = [item for item in extras if not isinstance(item, Answer)]  # they are in the findings
    tables = [item for item in extras if is_calibrated(item)]
    return [*(item for item in extras if not is_calibrated(item)), *map(summary, tables[:1])]


def _pairs(
    words: Sequence[str], flag: str, example: str, convert: Callable[[str], object]
) -> "Settings":
    pairs = {}
    for word in words:
        name, _, value = word.rpartition("=")
        try:
            pairs[name] = convert(value)
        except ValueError:
            name = ""
        if not name:
            raise StudyError(f"{flag}: cannot read '{word}'. Write it like {example}.")
    if len(pairs) < len(words):
        raise StudyError(f"{flag}: a name is given twice. Keep one value for each.")
    return pairs


def _get_ready(options: argparse.Namespace, study: "md.Study") -> None:
    """What comes after the search, and can be done on another core while that compiles."""
    if options.evidence and len(study.candidates) and not (options.scheduler or study.populations):
        from maunderderiso.lifecycle.analysis.choice.evidence import compile_ahead

        compile_ahead(study, options.device)
    importlib.import_module("maunderderiso.lifecycle.report.sections")


def _study(options: argparse.Namespace) -> "md.Study":
    study = md.load_study(options.study)
    return study.replace(approximation=options.approximation) if options.approximation else study


def _written(result: Any, folder: Path | None, extras: Sequence[object]) -> str:
    """Write the results if there is a folder for them, and return the findings."""
    from maunderderiso.lifecycle.report.result_files import findings_of, write_life_cycle

    return write_life_cycle(result, folder, extras) if folder else findings_of(result, extras)


def _run(options: argparse.Namespace) -> int:
    study, select = _study(options), md.select
    given = {name: getattr(options, name) for name in _SEARCH_OPTIONS}
    given = {name: value for name, value in given.items() if value is not None}
    with cluster(options.scheduler) as client, ThreadPoolExecutor(1) as aside:
        check_out(options, "selection")
        ready = aside.submit(_get_ready, options, study)
        progress = False if options.quiet else None
        result = select(study, client=client, progress=progress, **given)
        where = {name: given.get(name) for name in ("device", "threads", "checkpoint")}
        extras = list(
            _extras(options, result.best, result, client=client, progress=progress, **where)
        )
        ready.result()
    findings = _written(result, options.out, extras)
    converged = result.best.converged and result.alternative.converged
    if not options.quiet or not converged:
        print(
            findings,
            _DETAILS,
            result,
            *_printed(extras),
            f"Report: {options.out / 'report.html'}",
            sep="\n\n",
        )
    elif result.lost:
        print(result.lost)
    return options.status or (0 if converged else NOT_CONVERGED)


def _fit(options: argparse.Namespace) -> int:
    study = _study(options)
    model = md.Model(
        density=_pairs(options.density, "--density", "juveniles=ricker", str),
        effects=options.effects,
        autocorrelated=options.autocorrelated,
        drifting=options.drifting,
        synchronous=options.synchronous,
        pooling=_pairs(options.pooling, "--pooling", "effects=shared", str),
        fixed=_pairs(options.fixed, "--fixed", "Aent_AB=1", float),
        priors=_pairs(
            options.priors,
            "--priors",
            "log_b_adults=-5,1",
            lambda v: tuple(map(float, v.split(","))),
        ),
    )
    check_out(options, "fit")
    fit = md.fit(study, model, device=options.device)
    extras = list(_extras(options, fit, None, device=options.device))
    print(_written(fit, options.out, extras), _DETAILS, fit, *_printed(extras), sep="\n\n")
    if options.out:
        print(f"\nReport: {options.out / 'report.html'}")
    return options.status or (0 if fit.converged else NOT_CONVERGED)


def _check(options: argparse.Namespace) -> int:
    from maunderderiso.lifecycle.model.models import check_settings

    study = md.load_study(options.study)
    print(md.check(study))
    check_settings(study)
    return 0


def _init(options: argparse.Namespace) -> int:
    from maunderderiso.cli import starter
    from maunderderiso.lifecycle.study.shorthand import ANNUAL, BROOD_TABLE, life_cycle_name
    from maunderderiso.lifecycle.study.starter import write_starter

    usual = BROOD_TABLE if options.populations else ANNUAL
    kind = life_cycle_name(usual if options.life_cycle is None else options.life_cycle)
    if options.populations and kind != BROOD_TABLE:
        raise StudyError(
            "init: the example of several populations is a brood table. For another life cycle, "
            "leave out --populations, and add a column 'population' to the tables."
        )
    if kind == BROOD_TABLE and (options.ages or options.smolt_age is not None):
        raise StudyError("init: a brood table has no ages. Leave them out.")
    if kind == BROOD_TABLE and not options.populations:
        tables = {"broods": starter.simulated_broods()}
        return shared.write_starter(options.folder, starter.text_of("broods.toml"), tables, "run")
    keys = (
        {}
        if kind == BROOD_TABLE
        else md.life_cycle(kind, options.ages, smolt_age=options.smolt_age)
    )
    if kind not in (ANNUAL, BROOD_TABLE):
        study = starter.simulated_study(keys)
        text = starter.study_file(kind, keys, study)
        return shared.write_starter(options.folder, text, starter.tables_of(study), "run")
    names = write_starter(options.folder, several=options.populations)
    print(
        f"Wrote {', '.join(names)} in {options.folder}. The numbers are simulated: put in your own."
    )
    print(f"Then: maunderderiso check {options.folder}")
    return 0
