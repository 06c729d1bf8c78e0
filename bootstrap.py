"""Set up .venv with nothing but Python, then run the command line or the tests in it.

python bootstrap.py run delta-smelt --out results
python bootstrap.py test
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def python_with(extras: str) -> Path:
    """The environment's Python, installing only if pyproject.toml or the extras are new."""
    folder = Path(os.environ.get("MAUNDERDERISO_VENV", ROOT / ".venv"))
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / f"installed{extras}.txt", (ROOT / "pyproject.toml").read_bytes()
    if not python.exists():
        venv.create(folder, with_pip=True)
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing into {folder}. This happens once.", file=sys.stderr)
        install = ["-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}"]
        if subprocess.call([python, *install]):
            sys.exit("The installation failed; pip's message is above.")
        stamp.write_bytes(wanted)
    return python


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  (this script is what an old Python meets first)
        sys.exit("maunderderiso needs Python 3.11 or later.")
    if arguments[:1] == ["test"]:
        # Two processes, because most of the time is XLA compiling on one core.
        pytest = ["-m", "pytest", "-n", "2", "--dist", "loadgroup", *arguments[1:]]
        return subprocess.call([python_with("[test]"), *pytest], cwd=ROOT)
    return subprocess.call([python_with(""), "-m", "maunderderiso", *(arguments or ["--help"])])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
