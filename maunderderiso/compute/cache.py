"""Keeping compiled programs between runs of the command line."""

import hashlib
import os
import platform
import sys
from pathlib import Path


def _processor() -> str:
    """Compiled code suits one kind of processor, and a home folder may be shared by several."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return hashlib.sha256((features or platform.node()).encode()).hexdigest()[:12]


def private_folder() -> Path | None:
    """A per-user folder that nobody else can write to, since a cache holds code that is run."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        default = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        top = Path(base or default) / "maunderderiso"
        folder = top / f"compiled-{_processor()}"
        for path in (top, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = path.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):
        return None  # no usable home: the run compiles afresh, and is otherwise the same
    return folder if os.access(folder, os.W_OK) else None


def use_persistent_cache() -> None:
    """Turn on JAX's cache for this process, unless the user has set one or turned it off."""
    import jax

    current = jax.config.values
    if current["jax_compilation_cache_dir"] or not current["jax_enable_compilation_cache"]:
        return
    folder = private_folder()
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
