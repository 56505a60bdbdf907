"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])
# Without the runtime there is no reference counting, which would dominate the small functions.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _digest(folder: Path) -> str:
    paths = {*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")}
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    return hashlib.sha256(sources).hexdigest()[:12]


def kernel(function: F) -> F:
    """An entry point, for Python to call."""
    # numba's cache sees only the defining file. With this name it misses when any kernel changes.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return cast(F, numba.jit(nopython=True, nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.jit(nopython=True, nogil=True, **_OPTIONS)(function))


def compiled(function: F) -> F:
    """A function for kernels to call. Called from Python, it runs as Python."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: F) -> F:
    """A small function of the inner loops."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


class _FirstCompile(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, event: Any) -> None:
        while self._pending:
            self._pending.pop()()

    def on_end(self, event: Any) -> None:
        """Only the start matters."""


def prepare(announce: Callable[[], None], *calls: tuple[Any, tuple[Any, ...]]) -> None:
    """Readies each kernel for arguments like those given. Calls `announce` once if it compiles."""
    waiting = [(function, arguments) for function, arguments in calls if not function.signatures]
    if waiting:
        with event.install_listener("numba:compile", _FirstCompile(announce)):
            for function, arguments in waiting:
                function.compile(tuple(map(numba.typeof, arguments)))
