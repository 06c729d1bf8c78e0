"""Keeping compiled programs from one process to the next, in a private folder of the user's.

A cache can only save time. Whatever goes wrong with it, the program is compiled afresh.
"""

import contextlib
import dataclasses
import hashlib
import logging
import os
import pickle
import platform
import sys
import time
import uuid
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from jax.stages import Compiled

from maunderderiso import running

_LARGEST_BYTES = 500 * 2**20
# A draft this many seconds old was left by a process that was killed.
_ABANDONED = 3600
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpy", "scipy")
_LOG = logging.getLogger("maunderderiso")


@cache
def _processor() -> str:
    """Compiled code suits one kind of processor, and a home folder may be shared by several."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return hashlib.sha256((features or platform.node()).encode()).hexdigest()[:12]


def _is_private(path: Path) -> bool:
    status = path.stat()
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def private_folder() -> Path | None:
    """A per-user folder that nobody else can write to, since a cache holds code that is run."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        default = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        top = Path(base or default) / "maunderderiso"
        folder = top / f"compiled-{_processor()}"
        for path in (top, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(path):
                return None
    except (OSError, RuntimeError):
        return None  # no usable home: the run compiles afresh, and is otherwise the same
    return folder if os.access(folder, os.W_OK) else None


def described(item: object) -> str | None:
    """Text that identifies what a function computes. None if it holds the user's own code."""
    if isinstance(item, str | int | float | np.generic | np.dtype | None):
        return repr(item)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return str(item)
    if isinstance(item, np.ndarray):
        return described((item.dtype, item.tolist()))
    if isinstance(item, FunctionType):
        fixed = item.__module__.startswith("maunderderiso.") and "<" not in item.__qualname__
        return f"{item.__module__}.{item.__qualname__}" if fixed else None
    if isinstance(item, partial):
        parts = [item.func, item.args, item.keywords]
    elif isinstance(item, dict | tuple | list):
        parts = list(item.items() if isinstance(item, dict) else item)
    elif dataclasses.is_dataclass(item) and type(item).__module__.startswith("maunderderiso."):
        parts = [getattr(item, field.name) for field in dataclasses.fields(item)]
    else:
        return None
    words = list(map(described, parts))
    kind = f"{type(item).__module__}.{type(item).__qualname__}"
    return None if None in words else f"{kind}({','.join(map(str, words))})"


def place_for(words: str) -> Path | None:
    """The file for a program. None if the user has set JAX's own cache, or turned caching off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    folder = private_folder()
    stated = {name: v for name, v in settings.items() if isinstance(v, str | int | None)}
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    where = (str(device), getattr(device, "device_kind", ""), os.environ.get("XLA_FLAGS"))
    try:
        code = running.fingerprint(), running.library_versions(*_LIBRARIES)
        whole = repr((code, sys.version, sorted(stated.items()), where, words))
    except (OSError, metadata.PackageNotFoundError):
        return None
    return folder and folder / f"{hashlib.sha256(whole.encode()).hexdigest()[:40]}.program"


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def load(path: Path | None) -> Compiled | None:
    """Only a file that this user's own `keep` wrote under this name is opened."""
    if path is None or not path.is_file():
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        whole = path.read_bytes()
        if not _is_private(path) or whole[:32] != _seal(path, whole[32:]):
            return None
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        code, given, made = pickle.loads(whole[32:])
        program: Compiled = deserialize_and_load(code, given, made, device.client, [device])
        os.utime(path)
    except Exception as error:
        _LOG.info("%s could not be loaded, and is compiled again: %s", path, error)
        return None
    return program


def keep(path: Path | None, program: Compiled) -> None:
    if path is None:
        return
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        from jax.experimental.serialize_executable import serialize

        body = pickle.dumps(serialize(program))
        try:
            draft.touch(mode=0o600)
            draft.write_bytes(_seal(path, body) + body)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _trim(path.parents[1])
    except Exception as error:
        _LOG.info("%s could not be kept: %s", path, error)


def _trim(top: Path) -> None:
    """The programs used longest ago go, until those of all processors are within the limit."""
    files, total = {}, 0
    for file in top.glob("compiled-*/*"):
        with contextlib.suppress(FileNotFoundError):  # another process may be trimming too
            if file.is_file() and not file.parent.is_symlink():
                files[file] = file.lstat()
    for file, status in sorted(files.items(), key=lambda item: -item[1].st_mtime_ns):
        abandoned = file.suffix == ".draft" and time.time() - status.st_mtime > _ABANDONED
        if abandoned or (total := total + status.st_size) > _LARGEST_BYTES:
            file.unlink(missing_ok=True)
