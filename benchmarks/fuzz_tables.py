"""Fuzz the table reader and the life-cycle readers: nothing but StudyError may come out.

pip install atheris
python benchmarks/fuzz_tables.py -max_total_time=180
"""

import contextlib
import csv
import io
import sys
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import atheris
import numpy as np
import openpyxl
import pandas as pd

with atheris.instrument_imports(include=["maunderderiso", "covariates"]):
    from maunderderiso import Study, StudyError

CLEAN = {
    "indices": "year,stage,survey,index,se,cv\n"
    + "".join(f"{2000 + n // 2},{'ab'[n % 2]},s{n % 2},{50 + n * 7 % 9},4,\n" for n in range(10)),
    "covariates": "year,flow,heat\n" + "".join(f"{2000 + n},{n * n},1{n}.5\n" for n in range(5)),
    "candidates": "name,covariate,from_stage,sign,scaling,year_offset,group\n"
    "f,flow,a,any,mean,1,g\nh,heat,b,+,none,0,\nhh,heat^2,b,,,,\n",
}
TEXTS = ["", "Total", "# a", "#", '"', "NA", "-", "1.080", "1,5", "20%", "=A1", "#REF!", "year"]
TEXTS += ["X", "a", "B", "flow", "flow*heat", "mortality", "1e308", "1e-320", "a\n1,2,3,4,5,6"]
NUMBERS = [0, -1, 1, 0.5, -9999, 99, 2000, 1e200, -1e308, 1e-300, True]
OBJECTS = [None, pd.NA, np.inf, Decimal("sNaN"), 10**400, pd.Period("2001", "Y"), [1], b"\xff", 1j]


def rows_of(text: str) -> list[list]:
    return list(csv.reader(io.StringIO(text)))


def damaged(text: str, data: atheris.FuzzedDataProvider, folder: Path) -> Path | pd.DataFrame:
    form, path = data.ConsumeIntInRange(0, 9), folder / "table"
    if form < 3:
        content = text.replace(",", data.PickValueInList(list(",;\t "))).encode()
        for _ in range(data.ConsumeIntInRange(1, 4)):
            at, cut, size = (data.ConsumeIntInRange(0, most) for most in (len(content), 40, 8))
            content = content[:at] + data.ConsumeBytes(size) + content[at + cut :]
        path.write_bytes(content)
        return path
    rows = rows_of(text)
    for _ in range(data.ConsumeIntInRange(1, 5)):
        value = data.PickValueInList(TEXTS + NUMBERS + OBJECTS * (form < 7))
        first, column = (data.ConsumeIntInRange(0, len(of) - 1) for of in (rows, rows[0]))
        for row in rows[first : first + data.PickValueInList([1, 1, 2, 20])]:
            row[column] = value
    if form < 7:
        return pd.DataFrame(rows[1:], columns=pd.Index(rows[0], dtype=object), dtype=object)
    if form < 9:
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    top, left, down, across = (data.ConsumeIntInRange(1, 4) for _ in range(4))
    book.active.merge_cells(None, top, left, top + down - 1, left + across - 1)
    book.save(path)
    return path


def main() -> None:
    warnings.simplefilter("error", RuntimeWarning)
    clean = {role: pd.read_csv(io.StringIO(text)) for role, text in CLEAN.items()}
    with tempfile.TemporaryDirectory() as folder:

        def read(raw: bytes) -> None:
            data = atheris.FuzzedDataProvider(raw)
            role = data.PickValueInList(list(CLEAN))
            tables = clean | ({"candidates": None} if data.ConsumeBool() else {})
            tables[role] = damaged(CLEAN[role], data, Path(folder))
            with contextlib.suppress(StudyError):
                Study(["a", "b"], **tables)

        atheris.Setup([*sys.argv, "-len_control=0", "-max_len=96"], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
