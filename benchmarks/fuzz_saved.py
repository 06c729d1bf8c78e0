"""Fuzz the loader of saved results: only StudyError may come out. It needs atheris.

    python -m benchmarks.fuzz_saved -max_total_time=180

Each input picks a saved result and changes a few of its values. The checksum is then renewed, so
that the changes get past it.
"""

import importlib
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import atheris

with atheris.instrument_imports(include=["maunderderiso"]):
    import maunderderiso as md
    from maunderderiso.reporting import archives
    from maunderderiso.reporting.folder import KINDS

    for name in ("results.load", *KINDS.values()):  # or they would be imported uninstrumented
        importlib.import_module(f"maunderderiso.{name.rpartition('.')[0]}")

FORMATS = Path(__file__).parents[1] / "tests" / "data" / "formats"
SEEDS = [(FORMATS / f"{kind}_1.json").read_text(encoding="utf-8") for kind in KINDS]
VALUES = [None, True, 0, -1, 1, 0.5, 10**6, 10**30, 10**400, 1e308, "", "x", "../x.csv", [], {}]
VALUES += [[[]], [None], {"$float": "nan"}, {"$float": "inf"}, {"$table": []}, {"$table": 1}]


def mutate(node: Any, source: Any) -> None:
    """Walk down from `node`, and delete, repeat, swap or replace what is found."""
    while True:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        key, other = (keys[source.ConsumeIntInRange(0, len(keys) - 1)] for _ in range(2))
        if not (node[key] and isinstance(node[key], dict | list) and source.ConsumeUInt(1) % 6):
            break
        node = node[key]
    action = source.ConsumeIntInRange(0, 5)
    if action == 0:
        del node[key]
    elif action == 1 and isinstance(node, list):
        node.append(node[key])
    elif action == 2:
        node[key], node[other] = node[other], node[key]
    elif action == 3:
        node[key] = source.ConsumeUnicode(8)
    else:
        node[key] = json.loads(json.dumps(source.PickValueInList(VALUES)))


def load_one(path: Path, data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    document = json.loads(source.PickValueInList(SEEDS))
    for _ in range(source.ConsumeIntInRange(1, 3)):
        mutate(document["content"], source)
    path.write_text(json.dumps(document | {"sha256": archives.checksum(document["content"])}))
    try:
        md.load(path)
    except md.StudyError:
        return


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        options = [sys.argv[0], "-max_len=64", "-len_control=0", "-timeout=60", *sys.argv[1:]]
        atheris.Setup(options, lambda data: load_one(Path(folder) / "result.json", data))
        atheris.Fuzz()
