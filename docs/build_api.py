"""Write docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
from pathlib import Path
from typing import Any

import maunderderiso as md

HEADER = """# API reference

Built from the docstrings by `python docs/build_api.py`. Names are attributes of
`import maunderderiso as md`. These, and the columns of their tables, are the public interface.
"""
FAMILIES = ("entrainment", "surveys", "individual")
MADE_BY_USERS = ("Study", "Model", "Environment", "Parameters")
SHARED = ("Result", "Fitted", "Posterior")
HIDDEN = ("Summarised", "Tabled", "Mortalities")


def signature(item: Any) -> str:
    """Without annotations, whose spelling varies with the version of Python."""
    found = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def entry(name: str, item: Any, *, made_by_users: bool = True) -> str:
    call = name + (signature(item) if made_by_users else "")
    bases = [b.__name__ for b in getattr(item, "__bases__", ()) if b.__name__ in SHARED]
    call += f", with all that a {bases[0]} has" if bases else ""
    lines = [f"## {name}", f"```text\n{call}\n\n{inspect.getdoc(item)}\n```"]
    members = []
    mixed_in = [b for b in getattr(item, "__bases__", ()) if b.__name__ == "Mortalities"]
    owners = [item, *mixed_in] if inspect.isclass(item) else []
    for member, value in (pair for owner in owners for pair in vars(owner).items()):
        if not member.startswith("_") and (
            isinstance(value, property) or inspect.isfunction(value)
        ):
            called = signature(value) if inspect.isfunction(value) else ""
            words = " ".join((inspect.getdoc(value) or "").split())
            members.append(f"- `.{member}{called}`" + (f": {words}" if words else ""))
    return "\n\n".join([*lines, "\n".join(members)] if members else lines)


def results(functions: list[Any]) -> set[type]:
    """Our classes that these return, their public bases, and what their methods return in turn."""
    found: set[type] = set()
    for function in functions:
        kind = inspect.signature(function, eval_str=True).return_annotation
        for base in getattr(kind, "__mro__", ()):
            if base.__module__.startswith("maunderderiso") and base.__name__ not in HIDDEN:
                found.add(base)
    return found | (
        results([kind.fit for kind in found if kind.__name__ == "Marginal"]) if found else set()
    )


def section(module: Any, prefix: str, shown: set[type]) -> list[str]:
    public = {name: getattr(module, name) for name in module.__all__}
    functions = {name: item for name, item in public.items() if inspect.isfunction(item)}
    made = {name: public[name] for name in MADE_BY_USERS if name in public}
    entries = [entry(prefix + name, item) for name, item in (made | functions).items()]
    entries += [entry(f"{prefix}plots.{n}", getattr(module.plots, n)) for n in module.plots.__all__]
    shown |= set(made.values())
    for kind in sorted(
        (results(list(functions.values())) | {md.StudyError}) - shown, key=lambda c: c.__name__
    ):
        entries.append(entry(kind.__name__, kind, made_by_users=False))
        shown.add(kind)
    return entries


def reference() -> str:
    shown: set[type] = set()
    entries = section(md, "", shown)
    for name in FAMILIES:
        entries += [f"# {name}", *section(getattr(md, name), f"{name}.", shown)]
    return "\n\n".join([HEADER.rstrip(), *entries]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
