"""Whatever the package gives can be printed to a stream that is not Unicode."""

import io
import os
import subprocess
import sys

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso import console
from maunderderiso.reporting.display import table_text
from tests.conftest import DATA


def stream(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("cp1252", b"sigma -> 0, -2 \xd7 Caf\xe9 \\u9bad"),
        ("ascii", b"sigma -> 0, -2 x Caf\\xe9 \\u9bad"),
        ("utf-8", "σ → 0, −2 × Café 鮭".encode()),
    ],
)
def test_any_text_prints_once_the_package_is_imported(encoding, expected):
    code = f"import maunderderiso; print({'σ → 0, −2 × Café 鮭'!a})"
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == expected
    )


def test_results_print_to_a_stream_that_was_redirected_later(smelt, monkeypatch):
    files = [DATA / "formats" / f"{kind}_2.json" for kind in ("fit", "salvage_rule", "occupancy")]
    monkeypatch.setattr(sys, "stdout", stream("ascii"))
    for result in (md.check(smelt), *map(md.load, files)):
        assert str(result).isascii()
    lines = table_text(pd.DataFrame({"name": ["σ", "b"], "n": [1, 2]})).splitlines()
    assert lines == ["name   n", "sigma  1", "b      2"]


@given(
    st.lists(st.integers(0, 0x2FFF).map(chr)).map("".join),
    st.sampled_from(["ascii", "cp1252", "cp437"]),
)
def test_nothing_is_dropped(text, encoding):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream(encoding))
        assert len(console.printable(text).encode(encoding)) >= len(text)
