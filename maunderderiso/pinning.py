"""Importing our modules as they were at the first import, however late they are first used.

By then an upgrade may have replaced their files, or the user may have moved to a folder with a
selection.py or covariates.py of their own. Either would mix other code with ours.
"""

import contextlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from maunderderiso import running


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType | None:
        path, text = running.SOURCES[self.name]
        with contextlib.suppress(OSError):  # an upgrade may have removed the file
            if path.read_bytes() == text:
                return super().get_code(fullname)
        return compile(text, path, "exec", dont_inherit=True)


class _Finder:
    def find_spec(
        self, name: str, path: object = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in running.SOURCES:
            return None
        if target is not None:
            running.note_reload(name)
        file = str(running.SOURCES[name][0])
        return importlib.util.spec_from_file_location(name, file, loader=_Loader(name, file))


def _refuse_shadows() -> None:
    """Python has one module of each name, so the user could not import their own beside ours."""
    for name in running.PACKAGES[1:]:
        spec = importlib.util.find_spec(name)
        origin = Path(spec.origin).resolve() if spec and spec.origin else None
        if origin is not None and origin != (running.ROOT / name / "__init__.py").resolve():
            culprit = origin.parent if origin.name == "__init__.py" else origin
            raise ImportError(
                f"{culprit} hides the '{name}' package that maunderderiso needs. Rename it, for "
                f"example to my_{culprit.name}, and start Python again."
            )


def pin() -> None:
    _refuse_shadows()
    sys.meta_path.insert(0, _Finder())
