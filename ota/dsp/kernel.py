"""The decorator of every compiled kernel, with a disk cache that never serves stale code.

Numba keys its cache on the kernel's own file, so it misses an edit to a callee or a constant in another.
Here a build's name holds a digest of everything that is compiled into it.
"""

import contextlib
import hashlib
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import njit, types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

STALE_BUILD_S = 7 * 86400
"""Builds of other sources stay this long, so that going back to a branch compiles nothing."""


def kernel(
    function: Callable[..., Any] | None = None, inner: bool = False, allocates: bool = True, **options: Any
) -> Any:
    """Compile a function with Numba, free of the interpreter lock. Options go to `numba.njit`.

    An `inner` kernel compiles sooner, but only other kernels can call it. One that `allocates` nothing is
    spared the atomic counting of references to its arrays, and may return none.
    """
    if function is None:
        return lambda function: kernel(function, inner, allocates, **options)
    options |= {"nogil": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": inner, "_nrt": allocates}
    compiled = njit(**options)(function)
    if isinstance(compiled, Dispatcher) and options.get("inline") != "always":
        builds = _SourceKeyedCache(compiled)
        vars(compiled).update(_cache=builds, compile=builds.one_at_a_time()(compiled.compile))
    return compiled


def is_cached(compiled: Any) -> bool:
    """Whether a kernel has been built from today's sources, for any arguments."""
    cache = getattr(compiled, "_cache", None)
    return cache is None or any(Path(cache.cache_path).glob(f"{cache.current}-*.nbi"))


class _SourceKeyedCache(FunctionCache):
    """Each build has an index of its own, so processes that compile at once cannot mix theirs up."""

    def __init__(self, compiled: Dispatcher) -> None:
        super().__init__(compiled.py_func)
        self._compiled = compiled
        self._prefix = f"{compiled.py_func.__module__}.{compiled.py_func.__qualname__}-"

    @contextlib.contextmanager
    def one_at_a_time(self) -> Iterator[None]:
        """Wait for a process that is compiling this kernel, and so load its build.

        Numba's rounding depends on what it compiled before, so two builds can differ in their last bits.
        """
        with global_compiler_lock, contextlib.ExitStack() as stack:
            with contextlib.suppress(ImportError, OSError):
                import fcntl

                fcntl.flock(
                    stack.enter_context(Path(self.cache_path, f"{self._prefix}lock").open("a")), fcntl.LOCK_EX
                )
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._select(sig)
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._select(sig)
        super().save_overload(sig, data)
        for build in Path(self.cache_path).glob(f"{self._prefix}*.nb[ic]"):
            with contextlib.suppress(OSError):
                is_old = time.time() - build.stat().st_mtime > STALE_BUILD_S
                if is_old and not build.name.startswith(self.current):
                    build.unlink()

    @cached_property
    def current(self) -> str:
        """How the names of these sources' builds begin. It is worked out late, once all is defined."""
        return self._prefix + _digest((sys.version, _SIMD_SOURCES, *_sources(self._compiled, set())))

    def _select(self, signature: Any) -> None:
        name = f"{self.current}-{_digest(_describe_type(tuple(getattr(signature, 'args', signature))))}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, source_stamp=None)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _file_digest(path: str | Path) -> str:
    return _digest(Path(path).read_bytes())


_SIMD_SOURCES = [_file_digest(path) for path in sorted(Path(__file__).parent.glob("simd*.py"))]
"""These overload operators, which a kernel uses without naming them."""


def _sources(value: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[object]:
    """Describe what Numba freezes of a value. Of a module, that is the attributes among `names`."""
    if isinstance(value, Dispatcher):
        function = value.py_func
        yield function.__qualname__
        if id(value) not in seen:
            seen.add(id(value))
            yield from _sources(value.targetoptions, seen)
            yield from _sources(function.__defaults__, seen)
            yield from _sources([cell.cell_contents for cell in function.__closure__ or ()], seen)
            yield from _code_sources(function.__code__, function, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in {"numpy", "numba", *sys.stdlib_module_names}:
            for name in names:
                if name in vars(value):
                    others = tuple(other for other in names if other != name)
                    yield from _sources(vars(value)[name], seen, others)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, _digest(value.tobytes())
    elif isinstance(value, dict | set | frozenset):
        yield from _sources(sorted(value.items() if isinstance(value, dict) else value, key=repr), seen)
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _sources(item, seen)
    elif callable(value) and hasattr(value, "__qualname__"):
        path = getattr(sys.modules.get(getattr(value, "__module__", "")), "__file__", None)
        yield value.__qualname__, path and _file_digest(path)
    else:
        yield value


def _code_sources(code: CodeType, function: Any, seen: set[int]) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_sources(constant, function, seen)
        else:
            yield from _sources(None if constant is function.__doc__ else constant, seen)
    for name in code.co_names:
        if name in function.__globals__:
            yield from _sources(function.__globals__[name], seen, code.co_names)


def _describe_type(kind: Any) -> object:
    """Numba's name for a named tuple leaves out its module and the order of its fields."""
    if hasattr(kind, "instance_class") and hasattr(kind, "fields"):
        return kind.instance_class.__module__, str(kind), kind.fields, _describe_type(kind.types)
    if isinstance(kind, types.ListType | types.List):
        return type(kind).__name__, _describe_type(kind.dtype)
    items = getattr(kind, "types", kind)
    return [_describe_type(item) for item in items] if isinstance(items, tuple) else str(kind)
