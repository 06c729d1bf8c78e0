"""Writing a starter study."""

from importlib import resources
from pathlib import Path

from maunderderiso.reporting.folder import write_new


def write_starter(folder: Path, *, several: bool = False) -> list[str]:
    """Returns the names of the files written. Nothing is ever overwritten."""
    own = "bundled/simulated-stocks" if several else "starter_files"
    source = resources.files(__package__).joinpath(own)
    files = {
        file.name: file.read_bytes() for file in sorted(source.iterdir(), key=lambda f: f.name)
    }
    return write_new(folder, files)
