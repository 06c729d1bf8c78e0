"""Catching a user's own selection.py or covariates.py before it is imported in place of ours."""

import importlib.util
from pathlib import Path


def refuse_shadows() -> None:
    root = Path(__file__).resolve().parent.parent
    for name in ("covariates", "selection"):
        spec = importlib.util.find_spec(name)
        origin = Path(spec.origin).resolve() if spec and spec.origin else None
        if origin is not None and origin != root / name / "__init__.py":
            culprit = origin.parent if origin.name == "__init__.py" else origin
            raise ImportError(
                f"{culprit} hides the '{name}' package that maunderderiso needs. Rename it, for "
                f"example to my_{culprit.name}, and start Python again."
            )


refuse_shadows()
