"""Write docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
from pathlib import Path
from typing import Any

import maunderderiso as md

HEADER = """# API reference

Built from the docstrings by `python docs/build_api.py`. Names are attributes of
`import maunderderiso as md`. These, and the columns of their tables, are the public interface.
"""


def signature(item: Any) -> str:
    """Without annotations, whose spelling varies with the version of Python."""
    found = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def entry(name: str, item: Any, *, made_by_users: bool = True) -> str:
    call = name + (signature(item) if made_by_users else "")
    lines = [f"## {name}", f"```text\n{call}\n\n{inspect.getdoc(item)}\n```"]
    members = []
    for member, value in vars(item).items() if inspect.isclass(item) else ():
        if not member.startswith("_") and (
            isinstance(value, property) or inspect.isfunction(value)
        ):
            called = signature(value) if inspect.isfunction(value) else ""
            words = " ".join((inspect.getdoc(value) or "").split())
            members.append(f"- `.{member}{called}`" + (f": {words}" if words else ""))
    return "\n\n".join([*lines, "\n".join(members)] if members else lines)


def reference() -> str:
    public = {name: getattr(md, name) for name in md.__all__}
    functions = {name: item for name, item in public.items() if inspect.isfunction(item)}
    entries = [entry(name, public[name]) for name in ("Study", "Model")]
    entries += [entry(name, item) for name, item in functions.items()]
    entries += [entry(f"plots.{name}", getattr(md.plots, name)) for name in md.plots.__all__]
    returned = (inspect.signature(item).return_annotation for item in functions.values())
    ours = {c for c in returned if getattr(c, "__module__", "").startswith("maunderderiso")}
    for kind in sorted({*ours, md.StudyError} - {md.Study}, key=lambda c: c.__name__):
        entries.append(entry(kind.__name__, kind, made_by_users=False))
    return "\n\n".join([HEADER.rstrip(), *entries]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
