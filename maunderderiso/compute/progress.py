"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(progress: bool | None, total: int | None, title: str, unit: str = "fits") -> Any:
    """None shows the bar on a terminal or in a notebook, and not in a log file."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=title, unit=f" {unit}", disable=not progress, leave=False)
