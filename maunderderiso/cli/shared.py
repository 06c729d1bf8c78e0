"""What the commands share: exit statuses, options, starter files and finishing a run."""

import argparse
import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import maunderderiso as md
from maunderderiso.errors import StudyError, listing, match_name

if TYPE_CHECKING:
    from distributed import Client

    from maunderderiso.reporting.result import Result
    from maunderderiso.tables.settings import Settings

# argparse has no public name for what `add_subparsers` returns.
Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"  # noqa: SLF001

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# The main table that each flag adds to a results folder.
_TABLE_OF = {
    "select": "models",
    "indices": "indices",
    "leave_one_out": "leave_one_out",
    "sensitivity": "sensitivity",
    "flow_limits": "projection",
    "cross_validate": "cross_validation",
    "calibrate": "calibration",
    "project": "projection",
    "average": "average_coefficients",
    "diagnose": "retrospective",
    "intervals": "intervals_parameters",
}


def command(
    commands: Commands, action: Callable[[argparse.Namespace], int], summary: str, example: str
) -> argparse.ArgumentParser:
    """Add a command that is named after its `action`."""
    sub = commands.add_parser(
        action.__name__.lstrip("_").replace("_", "-"),
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    sub.epilog = f"example:\n  {sub.prog} {example}"
    sub.set_defaults(action=action)
    return sub


def family(commands: Commands, name: str, summary: str) -> Callable[..., argparse.ArgumentParser]:
    """A command with commands of its own. Returns the function that adds one."""
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
    below = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    return partial(command, below)


def add_init_options(sub: argparse.ArgumentParser, models: Sequence[str]) -> None:
    sub.add_argument("model", choices=models)
    sub.add_argument("folder", metavar="DIR", type=Path, help="where to write it")


def add_fit_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("study", metavar="STUDY", help="a study file, or its folder")
    add_output_options(sub)


def add_output_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--out", metavar="DIR", type=Path, help="also write a report and tables here")
    sub.add_argument(
        "--seed", metavar="N", type=int, default=0, help="for all that is random (default: 0)"
    )
    sub.add_argument("--device", choices=("cpu", "gpu"), help="default: JAX's choice")


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator["Client | None"]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise StudyError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(
            f"--scheduler: no Dask scheduler answered at {address} ({error}). Check the address."
        ) from error
    with client:
        yield client


def write_starter(folder: Path, settings: str, arguments: Mapping[str, object], then: str) -> int:
    import pandas as pd

    from maunderderiso.reporting.folder import csv_bytes, write_new

    files = {f"{k}.csv": csv_bytes(v) for k, v in arguments.items() if isinstance(v, pd.DataFrame)}
    names = write_new(folder, {"study.toml": settings.encode()} | files)
    print(f"Wrote {listing(names)} in {folder}. The numbers are simulated: put in your own.")
    print(f"Then: maunderderiso {then} {folder} --out results")
    return 0


def read_model(options: argparse.Namespace, models: Iterable[str]) -> tuple[str, "Settings", Path]:
    """Which model a study file describes, its other settings, and the file."""
    from maunderderiso.lifecycle.study.loading import locate
    from maunderderiso.tables.study_file import read_settings

    path = locate(options.study)
    given = read_settings(path, [])
    if "model" not in given:
        raise StudyError(f"{path}: 'model' is missing. Set it to one of {listing(models)}.")
    return match_name(given.pop("model"), models, "model", str(path)), given, path


def check_out(options: argparse.Namespace, kind: str) -> None:
    from maunderderiso.reporting.folder import check_folder

    if options.out:
        asked = [table for flag, table in _TABLE_OF.items() if getattr(options, flag, None)]
        check_folder(options.out, kind, [f"{table}.csv" for table in asked])


def finish(options: argparse.Namespace, result: "Result", extras: Sequence[object]) -> int:
    from maunderderiso.reporting.result import lost_models

    print(*lost_models(result, *extras), result, *extras, sep="\n\n")
    if options.out:
        md.write_results(result, options.out, extras)
        print(f"\nReport: {options.out / 'report.html'}")
    converged = all(getattr(item, "converged", True) for item in (result, *extras))
    return 0 if converged else NOT_CONVERGED
