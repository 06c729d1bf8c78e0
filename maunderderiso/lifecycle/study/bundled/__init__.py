"""The studies that ship with the package, one folder each."""

from pathlib import Path


def bundled() -> dict[str, Path]:
    """The study file of each bundled study, by name."""
    return {path.parent.name: path for path in sorted(Path(__file__).parent.glob("*/study.toml"))}
