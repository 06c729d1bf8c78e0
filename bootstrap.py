"""Set up .venv with nothing but Python, then run the command line, tests or site build.

python bootstrap.py run delta-smelt --out results
python bootstrap.py test
python bootstrap.py docs
"""

import os
import platform
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
INTERRUPTED = 130
# Looks for packages without importing them, which would take seconds.
PROBE = (
    "import sys; from importlib.metadata import distribution as d; "
    "assert sys.prefix != sys.base_prefix; [d(name) for name in sys.argv[1:]]"
)
# Strict: a warning, such as a broken link, fails the build.
SPHINX = ["-m", "sphinx", "--quiet", "--fresh-env", "--fail-on-warning", "--conf-dir", "docs", "."]


def call(command: "list[str | Path]", **where: Path) -> int:
    """Ctrl-C reaches the command too, which is left to stop in its own way and tidy up."""
    interrupts = []
    usual = signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
    try:
        status = subprocess.call(command, **where)
    finally:
        signal.signal(signal.SIGINT, usual)
    if interrupts and status:
        sys.exit(INTERRUPTED)
    return status


def has(python: Path, *packages: str) -> bool:
    """Whether the environment's interpreter runs, and finds these packages."""
    try:
        probe = subprocess.run([python, "-I", "-c", PROBE, *packages], capture_output=True)
    except OSError:
        return False
    return probe.returncode == 0


def create(folder: Path, python: Path) -> None:
    """Make the environment, or mend one that was interrupted or has lost its interpreter."""
    ours = {"bin", "Scripts", "include", "Include", "lib", "lib64", "Lib", ".gitignore"}
    if not (folder / "pyvenv.cfg").exists() and any(
        path.name not in ours or (path.is_dir() and any(map(Path.is_file, path.rglob("*"))))
        for path in folder.glob("*")
    ):
        sys.exit(f"{folder} is not a Python environment. Move it, or set MAUNDERDERISO_VENV.")
    for path in (*python.parent.glob("python*"), *folder.glob("installed*.txt")):
        path.unlink()
    try:
        # A copied interpreter cannot find its library on macOS, if it is one of uv's.
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"{folder} could not be made: {error}\nOn Debian or Ubuntu, install python3-venv.")


def python_with(extras: str) -> Path:
    """The environment's Python, installing only if something is missing or new."""
    folder = Path(os.environ.get("MAUNDERDERISO_VENV", ROOT / ".venv")).absolute()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / f"installed{extras}.txt", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted and has(python, "maunderderiso", "jaxlib"):
        return python
    if not has(python, "pip"):
        create(folder, python)
    print(f"Installing into {folder}. This happens once.", file=sys.stderr)
    install = ["-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}"]
    if call([python, *install]):
        intel_mac = sys.platform == "darwin" and platform.machine() == "x86_64"
        why = " JAX has no wheel for Intel Macs, or for an Intel build of Python." * intel_mac
        sys.exit(f"The installation failed; pip's message is above.{why}")
    stamp.write_bytes(wanted)
    return python


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  (this script is what an old Python meets first)
        sys.exit("maunderderiso needs Python 3.11 or later.")
    if arguments[:1] == ["test"]:
        # Two processes, because most of the time is XLA compiling on one core.
        pytest = ["-m", "pytest", "-n", "2", "--dist", "loadgroup", *arguments[1:]]
        return call([python_with("[test]"), *pytest], cwd=ROOT)
    if arguments[:1] == ["docs"]:
        status = call([python_with("[docs]"), *SPHINX, "site", *arguments[1:]], cwd=ROOT)
        if not status:
            print(f"Open {ROOT / 'site' / 'index.html'}")
        return status
    # With -P, a selection.py or numpy.py in the user's folder is not imported.
    return call([python_with(""), "-P", "-m", "maunderderiso", *(arguments or ["--help"])])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
