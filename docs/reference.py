"""A Sphinx extension that shows the reference by its public names, with no internal modules."""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pkgutil import walk_packages
from types import ModuleType
from typing import Any

from docutils import nodes
from docutils.statemachine import StringList
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import maunderderiso as md
from maunderderiso.posterior.result import Posterior

PACKAGES = (md, md.entrainment, md.surveys, md.individual)
MADE_BY_USERS = ("Study", "Model", "Environment", "Parameters")
# Bases whose members are shown in the classes that inherit them.
HIDDEN = ("Summarised", "Tabled", "Mortalities", "Result", "Fitted", "FittedPosterior")
PAGE = re.compile(r"`?\b(docs/[\w-]+)\.md\b`?")
# Stands in for a colon, or napoleon would read "By year: the count" as a property's type and text.
COLON = "\ue000"


def exported(module: ModuleType) -> list[Any]:
    return [getattr(module, name) for name in module.__all__]


def returned(function: Any) -> list[type]:
    """Our class that a function returns, followed by its public bases."""
    kind = inspect.signature(function, eval_str=True).return_annotation
    ours = [c for c in getattr(kind, "__mro__", ()) if c.__module__.startswith("maunderderiso")]
    return [c for c in ours if c.__name__ not in HIDDEN]


def subclasses(kind: type) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from (child, *subclasses(child))


def package_of(kind: type) -> ModuleType:
    return next(p for p in reversed(PACKAGES) if kind.__module__.startswith(p.__name__))


def results(package: ModuleType) -> list[type]:
    """The classes that a package's functions give and that it does not export."""
    found = {kind for f in exported(package) if inspect.isfunction(f) for kind in returned(f)}
    found |= {kind for model in found if hasattr(model, "gradient") for kind in returned(model.fit)}
    found |= {kind for kind in subclasses(Posterior) if kind.__name__ not in HIDDEN}
    own = [kind for kind in found if package_of(kind) is package]
    return sorted((k for k in own if k.__name__ not in package.__all__), key=lambda k: k.__name__)


class AutoResults(SphinxDirective):
    """Documents a package's `results`, by their bare names since they cannot be imported."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        package, lines = import_module(self.arguments[0]), []
        for kind in results(package):
            setattr(package, kind.__name__, kind)
            lines += [f".. autoclass:: {package.__name__}.{kind.__name__}", "   :members:", ""]
        holder = nodes.Element()
        self.state.nested_parse(StringList(lines), 0, holder)
        for prefix in list(holder.findall(addnodes.desc_addname)):
            prefix.parent.remove(prefix)
        return holder.children


def skip_fields(app: Sphinx, within: str, name: str, item: Any, *_: Any) -> bool | None:
    """A class's docstring already describes its fields."""
    member = inspect.isroutine(item) or isinstance(item, property | cached_property)
    return True if within == "class" and not member else None


def signature(
    app: Sphinx, what: str, name: str, item: Any, options: Any, arguments: str, _: str
) -> tuple[str, str | None] | None:
    """Leave out a constructor that users never call, and link a function to its result."""
    if what == "class":
        return arguments.replace("<factory>", "{}") if item.__name__ in MADE_BY_USERS else "", None
    if what == "function" and ".plots." not in name and (kinds := returned(item)):
        return arguments, f"~{package_of(kinds[0]).__name__}.{kinds[0].__name__}"
    return None


def before_napoleon(app: Sphinx, what: str, name: str, item: Any, _: Any, lines: list[str]) -> None:
    if what == "module":  # its docstring is for readers of the source
        lines.clear()
    elif what in ("property", "attribute"):
        lines[:] = [line.replace(":", COLON) for line in lines]


def after_napoleon(app: Sphinx, what: str, name: str, item: Any, _: Any, lines: list[str]) -> None:
    """Also makes a link of each page that a docstring names."""
    lines[:] = [PAGE.sub(r":doc:`/\1`", line.replace(COLON, ":")) for line in lines]


def setup(app: Sphinx) -> None:
    sys.modules["maunderderiso.plots"] = md.plots
    for module in walk_packages(md.__path__, "maunderderiso."):
        if "posterior" in module.name:  # a model imports its posterior only on first use
            import_module(module.name)
    app.add_directive("autoresults", AutoResults)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", before_napoleon, priority=100)
    app.connect("autodoc-process-docstring", after_napoleon, priority=900)
