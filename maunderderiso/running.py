"""The code that this process runs: our source as it was at the first import, and its release.

The build runs this file alone to name the release, so it imports only the standard library.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("maunderderiso", "covariates", "selection")
_SERIES = "0.1"


def _read_sources() -> dict[str, tuple[Path, bytes]]:
    sources = {}
    for package in PACKAGES:
        for path in (ROOT / package).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            if all(map(str.isidentifier, parts)):  # an editor's backup is no module
                sources[".".join(parts).removesuffix(".__init__")] = path, path.read_bytes()
    return sources


# Each module's file and text. `pinning` imports from these, whatever becomes of the files.
SOURCES = _read_sources()
_digest = hashlib.sha256()
for _name, (_, _text) in sorted(SOURCES.items()):
    # Git may give the same release other line endings on Windows.
    _digest.update(_name.encode() + b"\0" + _text.replace(b"\r\n", b"\n") + b"\0")


def fingerprint() -> str:
    """The same in two processes only if they run the same source."""
    # A version's label would lose its leading zeros if it were all digits.
    return f"c{_digest.hexdigest()[:12]}"


def note_reload(name: str) -> None:
    """Reloading an edited module leaves old objects beside new, which no other process matches."""
    path, text = SOURCES[name]
    if (edited := path.read_bytes()) != text:
        SOURCES[name] = path, edited
        _digest.update(os.urandom(16))


def _commits() -> int:
    """How many commits led to this clone. A copy without its whole history counts none."""
    if not (ROOT / ".git").exists() or (ROOT / ".git" / "shallow").exists():
        return 0
    command = ["git", "--git-dir", str(ROOT / ".git"), "rev-list", "--count", "HEAD"]
    try:
        return int(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    except (OSError, subprocess.CalledProcessError):
        return 0


def release() -> str:
    """As 0.1.130+c5d41402abc4b: the number of commits, and the fingerprint.

    An installed wheel has no history, but its record is named after the release that was built.
    """
    for record in ROOT.glob(f"maunderderiso-*+{fingerprint()}.dist-info"):
        return record.stem.partition("-")[2]
    return f"{_SERIES}.{_commits()}+{fingerprint()}"


def library_versions(*names: str) -> dict[str, str]:
    """A library that is already imported may since have been upgraded on the disk."""
    from importlib import metadata  # slow to import

    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in names}
    return {name: version or metadata.version(name) for name, version in loaded.items()}
