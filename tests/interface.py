"""The public interface, as facts about each name, command and table.

After a release, record it from a checkout of that release:

    PYTHONPATH=CHECKOUT python -P tests/interface.py > tests/data/interface.json

A later interface must still hold every recorded fact, and may add others.
"""

import argparse
import contextlib
import inspect
import json
import re
import sys
import tempfile
import typing
from functools import cached_property
from pathlib import Path
from unittest import mock

import pandas as pd

import maunderderiso as md
from maunderderiso.cli import main

FAMILIES = {"md": md} | {n: getattr(md, n) for n in ("entrainment", "surveys", "individual")}
# The constructors of other classes are ours to change.
MADE_BY_USERS = ("Study", "Model", "Environment", "Parameters")
SAVED = Path(__file__).parent / "data" / "formats"
KINDS = (
    *("fit", "selection", "competing_risks", "facility_counts", "salvage_rule", "occupancy"),
    *("dynamic_occupancy", "n_mixture", "regional_abundance", "simulation"),
)


def arguments(function):
    """Listing those that are required, as one fact, makes a new required argument a change."""
    facts, required = [], []
    for at, p in enumerate(inspect.signature(function).parameters.values()):
        place = "" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f" at {at}"
        default = "" if p.default is p.empty else f" = {p.default!r}"
        facts.append(f"{p.name}{default}: {p.kind.description}{place}")
        if not default and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            required.append(p.name)
    return [*facts, f"requires ({', '.join(required)})"]


def _ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("maunderderiso")


def _classes_in(annotation):
    kind = typing.get_origin(annotation) or annotation
    inner = [found for part in typing.get_args(annotation) for found in _classes_in(part)]
    return [kind, *inner] if _ours(kind) else inner


def _returned(function):
    """Only this annotation is resolved: others may name what is imported for type checks alone."""
    function = inspect.unwrap(function)

    def stub(): ...

    stub.__annotations__ = {"return": function.__annotations__.get("return")}
    return _classes_in(typing.get_type_hints(stub, function.__globals__)["return"])


def _attributes(kind):
    """Those of the class, its fields, and those that its methods set."""
    found = set()
    for base in filter(_ours, kind.__mro__):
        found |= {*vars(base), *inspect.get_annotations(base)}
        for targets in re.findall(r"^ +(self\.[^=(\n]*) = ", inspect.getsource(base), re.M):
            found |= set(re.findall(r"self\.(\w+)", targets))
    return sorted(name for name in found if not name.startswith("_"))


def names():
    """Exported names, and the classes that their functions and methods return."""
    facts = {}
    for family, package in FAMILIES.items():
        classes = []
        for prefix, module in ((family, package), (f"{family}.plots", package.plots)):
            facts[prefix] = sorted(module.__all__)
            for name in module.__all__:
                item = getattr(module, name)
                if inspect.isfunction(item) or name in MADE_BY_USERS:
                    facts[f"{prefix}.{name}()"] = arguments(item)
                classes += _returned(item) if inspect.isfunction(item) else _classes_in(item)
        for kind in classes:  # which grows as it is read
            label = f"{family}: {kind.__name__}"
            facts[label] = _attributes(kind)
            for name in facts[label]:
                member = inspect.getattr_static(kind, name, None)
                if isinstance(member, property | cached_property):
                    function = member.fget if isinstance(member, property) else member.func
                elif inspect.isroutine(function := getattr(kind, name, None)):
                    facts[f"{label}.{name}()"] = arguments(function)
                else:
                    continue
                classes += [found for found in _returned(function) if found not in classes]
    return facts


def _commands(parser):
    facts, positions = {}, [a for a in parser._actions if not a.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for below in action.choices.values():
                facts |= _commands(below)
            continue
        how = [type(action).__name__.strip("_"), f"nargs {action.nargs}", f"= {action.default}"]
        how += [f"type {getattr(action.type, '__name__', 'str')}"]
        how += [f"choice {choice}" for choice in action.choices or ["any"]]
        for flag in action.option_strings or [f"argument {positions.index(action)}"]:
            facts[f"{parser.prog} {flag}"] = how
    required = [a.option_strings for a in parser._actions if a.required]
    return facts | {parser.prog: [f"requires {len(required)}"]}


def commands():
    """Every command and flag of the parser that `main` makes."""
    patch = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
    with patch as parse, contextlib.suppress(SystemExit):
        parse.side_effect = SystemExit
        main([])
    return _commands(parse.call_args.args[0])


def columns():
    """Of each saved result's public tables, and of the CSV files in its results folder."""
    facts = {}
    for kind in KINDS:
        result = md.load(SAVED / f"{kind}_1.json")
        for name in _attributes(type(result)):
            if isinstance(table := getattr(result, name, None), pd.DataFrame):
                index = [f"index {level}" for level in table.index.names]
                facts[f"{kind}.{name}"] = [*index, *map(str, table.columns)]
        # Drawing the figures would take most of the time.
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch("matplotlib.figure.Figure.savefig"),
        ):
            md.write_results(result, folder)
            for path in sorted(Path(folder).glob("*.csv")):
                facts[f"{kind}/{path.name}"] = list(pd.read_csv(path, nrows=0).columns)
    return facts


PARTS = {"names": names, "commands": commands, "columns": columns}


def _holds(fact, facts):
    """An argument that was required may have gained a default."""
    if fact in facts:
        return True
    if fact.startswith("requires ("):
        now = next((f for f in facts if f.startswith("requires (")), "gone")
        return set(re.findall(r"\w+", now)) <= set(re.findall(r"\w+", fact))
    return fact in (re.sub(r" = .*(?=: )", "", own) for own in facts)


def lost(recorded, current):
    """What was recorded and no longer holds."""
    gone = [f"{key} is gone" for key in recorded if key not in current]
    kept = (key for key in recorded if key in current)
    return gone + [
        f"{k} lost {fact}" for k in kept for fact in recorded[k] if not _holds(fact, current[k])
    ]


if __name__ == "__main__":
    print(f"Recording {Path(md.__file__).parent}", file=sys.stderr)
    blocks = []
    for part, describe in PARTS.items():
        lines = (f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(describe().items()))
        blocks.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(blocks) + "\n}")
