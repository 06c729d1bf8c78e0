"""The command line. Each family of models adds its commands from a module of its own."""

import argparse
import gc
import sys
from collections.abc import Sequence

import maunderderiso as md
from maunderderiso import console
from maunderderiso.cli import entrainment, individual, lifecycle, surveys
from maunderderiso.cli.shared import BAD_INPUT, INTERRUPTED
from maunderderiso.errors import StudyError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="maunderderiso",
        description="Find what drives a population, at which life stage, and what would have "
        "happened without it, with Maunder and Deriso's life-cycle model.",
        epilog="Try: maunderderiso run delta-smelt --out results. The exit status is 0 on success, "
        "1 if a reported fit did not converge, and 2 for bad input or a lost cluster.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"maunderderiso {md.__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for family in (lifecycle, entrainment, surveys, individual):
        family.add_to(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    console.spell_what_cannot_be_printed(always=True)
    try:
        options = _parser().parse_args(arguments)
        return int(options.action(options))
    except StudyError as error:
        print(f"maunderderiso: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("maunderderiso: interrupted.", file=sys.stderr)
        return INTERRUPTED


def program() -> int:
    """`main`, in a process of its own. Collecting garbage would take a tenth of a short run."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()
