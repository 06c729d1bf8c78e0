"""Fuzz the survey models' formula interpreter. Only StudyError may come out.

pip install atheris
python -m benchmarks.fuzz_formulas -max_total_time=180
"""

import contextlib
import sys
import warnings

import atheris
import numpy as np
import pandas as pd

with atheris.instrument_imports(include=["maunderderiso.surveys", "formulaic.parser"]):
    import formulaic  # noqa: F401  (the product imports it late, which would not be instrumented)

    from maunderderiso.errors import StudyError
    from maunderderiso.surveys.formulas.design import Formula
    from maunderderiso.surveys.formulas.syntax import checked
    from maunderderiso.surveys.linear_predictor import Process

_RANDOM = np.random.default_rng(0)
_FRAME = pd.DataFrame(
    {
        "a": _RANDOM.gamma(2, size=40),
        "b": _RANDOM.normal(size=40),
        "b c": _RANDOM.integers(1995, 2020, 40).astype(float),
        "gear": pd.Categorical(_RANDOM.choice(list("xyz"), 40)),
    }
)
# Bytes above 127 stand for whole words, so that most inputs come near to being a formula.
_WORDS = ["a", "b", "`b c`", "gear", " + ", " - ", "*", ":", "/", "^", "**", "(", ")", ")", ", 2)"]
_WORDS += [f"{name}(" for name in ("I", "C", "log", "exp", "logit", "scale", "poly", "offset")]
_WORDS += ["0", "1", "2", "1e300", "1e-300", " %in% ", "µ", "²", "\u2028"]


def interpret(data: bytes) -> None:
    text = "".join(chr(byte) if byte < 128 else _WORDS[byte % len(_WORDS)] for byte in data)
    with contextlib.suppress(StudyError):
        formula = Formula(checked(text, "fuzz"), "fuzz")
        if not set(formula.columns) <= set(_FRAME):
            return
        process = Process(formula, "log", _FRAME, lambda row, column: f"row {row}, {column}")
        assert np.isfinite(process.linear.matrix).all(), text
        # `select` writes formulas out again, and they must mean the same.
        again = Formula(formula.with_only(list(formula.terms)), "fuzz")
        assert (again.terms, again.offsets) == (formula.terms, formula.offsets), text
        assert all(factor.degrees is not None for factor in formula.factors.values())


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup([sys.argv[0], "-max_len=40", *sys.argv[1:]], interpret)
    atheris.Fuzz()
