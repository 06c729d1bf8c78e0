"""Running compiled programs: JAX's settings, device and batch width."""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np

from maunderderiso.compute import cache
from maunderderiso.compute.arrays import Tree
from maunderderiso.compute.kernels import as_one_kernel
from maunderderiso.errors import StudyError, match_name
from maunderderiso.tables import settings

T = TypeVar("T")

# A CPU vectorises along each fit's states, and is fastest when no fit waits for another.
_WIDTHS = {"cpu": 1, "gpu": 4096}
# Each batch width is compiled separately, so a GPU has only a few. It takes the widest that the
# work fills to this extent.
_RUNGS, _LEAST_FILL = (1, 8, 64, 512, 4096), 0.25
# JAX's own defaults, for the settings that would stop our programs or change their numbers.
_SETTINGS: dict[str, object] = {
    "jax_numpy_rank_promotion": "allow",
    "jax_numpy_dtype_promotion": "standard",
    "jax_default_matmul_precision": None,
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
    "jax_random_seed_offset": 0,
    "jax_legacy_prng_key": "allow",
    **{f"jax_debug_{check}": False for check in ("nans", "infs", "key_reuse")},
    **{f"jax_check_{check}": False for check in ("tracer_leaks", "static_indices")},
    **{f"jax_{switch}": False for switch in ("disable_jit", "no_tracing", "enable_custom_prng")},
    "jax_high_dynamic_range_gumbel": False,
}
_CPU_QUEUE, _SHORT_QUEUE = 64, 8
_QUEUE_BYTES = 2**22
_FEWER_KERNELS: dict[str, Any] = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# These compile a quarter sooner, in the versions of XLA that still have them.
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_CPU_OPTIONS: dict[str, Any] = _FEWER_KERNELS | {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
}
_FOR_SHORT_LOOPS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 256,
    "xla_backend_optimization_level": 2,
}


@lru_cache(maxsize=256)
def _lock_for(program: object) -> threading.Lock:
    return threading.Lock()


_FINDING_LOCK = threading.Lock()


def _default_backend() -> str:
    try:
        return jax.default_backend()
    except (RuntimeError, AssertionError) as error:  # JAX asserts if it has no platform left
        raise StudyError(
            f"JAX cannot start on this machine ({str(error) or 'it finds no device'}). Set the "
            "environment variable JAX_PLATFORMS to cpu, or install JAX's build for your GPU."
        ) from error


def _finds(platform: str) -> bool:
    _default_backend()
    try:
        return bool(jax.devices(platform))
    except RuntimeError:
        return False


@dataclass(frozen=True)
class Device:
    """Where programs run, and how many fits advance together there."""

    platform: str
    width: int
    single_kernel: bool = True
    # Whether the program is many short loops, which XLA's highest settings only slow down.
    short_loops: bool = False
    # Whether `width` is only the most, and `sized_for` chooses from the work.
    elastic: bool = False
    # How many threads may share a few slow descents. It changes no program and no result.
    threads: int = 1

    @classmethod
    def choose(
        cls, name: str | None = None, width: int | None = None, *, here: bool = True
    ) -> "Device":
        """The named device, or else JAX's default. Unless it is `here`, it is not looked for."""
        if name is None:
            name = "gpu" if here and _default_backend() == "gpu" else "cpu"
        platform = match_name(name, _WIDTHS, "device", "device")
        if here and not _finds(platform):
            allowed = jax.config.values["jax_platforms"]
            raise StudyError(
                f"device: JAX finds no {platform.upper()} on this machine. "
                + (f"JAX_PLATFORMS limits it to '{allowed}'. " if allowed else "")
                + (
                    "Use the CPU, or install JAX's build for your GPU (for NVIDIA, pip install "
                    "'jax[cuda12]')."
                    if platform == "gpu"
                    else "Use the GPU, or add cpu to JAX_PLATFORMS."
                )
            )
        if width is None:
            return cls(platform, _WIDTHS[platform], elastic=_WIDTHS[platform] > 1)
        if not 1 <= (width := settings.whole_number(width, "batch_width")) <= 2**16:
            raise StudyError(f"batch_width: give a whole number from 1 to 65,536, not {width!r}.")
        return cls(platform, width)

    @classmethod
    def host(cls) -> "Device":
        """For small jobs: the CPU, unless JAX has been told to use only a GPU."""
        return cls.choose("cpu" if _finds("cpu") else None, 1)

    def sized_for(self, fits: int) -> "Device":
        if not self.elastic:
            return self
        width = max(rung for rung in _RUNGS if rung * _LEAST_FILL <= max(fits, 1))
        return replace(self, width=width, elastic=False)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Scope float64, the device and our settings to this thread, leaving the user's alone."""
        with ExitStack() as scope:
            scope.enter_context(jax.enable_x64(True))
            scope.enter_context(jax.default_device(jax.local_devices(backend=self.platform)[0]))
            scope.enter_context(jax.transfer_guard("allow"))
            for name, value in _SETTINGS.items():
                if getattr(jax.config, name, value) != value:
                    # Not all of these have a public context manager.
                    setting: Any = jax.config._value_holders[name]  # noqa: SLF001
                    scope.enter_context(setting(value))
            yield

    def queue_length(self, problem_bytes: int) -> int:
        longest = _CPU_QUEUE if self.single_kernel and not self.short_loops else _SHORT_QUEUE
        wanted = min(longest, _QUEUE_BYTES // problem_bytes)
        return self.width * max(1, wanted // self.width)


@lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Tree],
    device: Device,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
) -> jax.stages.Compiled:
    ends = np.cumsum([math.prod(shape) for shape, _ in shapes])

    def unpacking(packed: jax.Array) -> Tree:
        leaves = [
            packed[end - math.prod(shape) : end].reshape(shape).astype(dtype)
            for end, (shape, dtype) in zip(ends, shapes, strict=True)
        ]
        return function(*structure.unflatten(leaves))

    packed = jax.ShapeDtypeStruct((ends[-1],), np.float64)
    recipe = cache.described((function, device, structure, shapes))
    # XLA's hint and options are experimental and change only the speed, so each may be dropped.
    # Any other fault is raised by the last attempt, which uses neither.
    attempts: list[tuple[Callable[[jax.Array], Tree], dict[str, Any] | None]] = []
    if (device.platform, device.width, device.single_kernel) == ("cpu", 1, True):
        hinted = partial(as_one_kernel, unpacking)
        tuned = _CPU_OPTIONS | (_FOR_SHORT_LOOPS if device.short_loops else {})
        attempts = [(hinted, tuned), (hinted, None)]
    elif device.platform == "cpu":
        attempts = [(unpacking, _FEWER_KERNELS | _OLDER_EMITTERS), (unpacking, _FEWER_KERNELS)]
    refusal: Exception | None = None
    for form, options in (*attempts, (unpacking, None)):
        try:
            program = _kept_or_compiled(form, packed, options, recipe)
            break
        except Exception as error:
            if form is unpacking and options is None:
                raise
            refusal = error
    if refusal is not None and options is None:
        logging.getLogger("maunderderiso").warning(
            "JAX %s refused a compiler hint, so fits may be slower: %s", jax.__version__, refusal
        )
    return program


def _kept_or_compiled(
    form: Callable[[jax.Array], Tree],
    packed: jax.ShapeDtypeStruct,
    options: dict[str, Any] | None,
    recipe: str | None,
) -> jax.stages.Compiled:
    """A program that was kept under its `recipe` need not even be traced."""
    path = cache.place_for(f"{recipe} {options}") if recipe else None
    if program := cache.load(path):
        return program
    lowered = jax.jit(form).lower(packed)
    text = lowered.as_text()
    # Tracing is what loads a library that the program calls, such as LAPACK.
    if "callback" in text:
        path = None
    elif not recipe or "custom_call" in text:
        path = cache.place_for(f"{text} {lowered.out_tree} {options}")
        program = cache.load(path)
    if program is None:
        cache.keep(path, program := lowered.compile(options))
    return program


def run(function: Callable[..., T], device: Device, *arguments: Tree) -> T:
    """Call a JAX function on NumPy arrays, compiling it once however many threads ask."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    flat = [leaf.ravel() for leaf in leaves]
    packed = np.asarray(flat[0] if len(flat) == 1 else np.concatenate(flat, dtype=float), float)
    with device.in_use():
        with _FINDING_LOCK:
            compiling = _lock_for(key := (function, replace(device, threads=1), structure, shapes))
        with compiling:
            program = _compiled(*key)
        return jax.tree.map(np.asarray, program(packed))
