"""The one way that hot loops are compiled."""

import logging
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from itertools import takewhile
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys
from numba.extending import register_jitable

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = {
    "nogil": True,
    # Everything but the promises that there is no NaN or infinity.
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_ANY_PLANE = numba.types.Array(numba.uint8, 2, "A", readonly=True)
_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with Numba on first use: without the GIL, and cached where a folder is writable."""
    return _compiled(function)


def scratchless_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A kernel that makes no array. It then counts no references, so its slices cost nothing."""
    return _compiled(function, _nrt=False)


def _compiled(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        _notice.when = "at every start, until NUMBA_CACHE_DIR names a folder that can be written"
    return cast(Callable[P, R], compiled)


def plane_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A kernel that only reads the planes that are its first arguments.

    It is compiled once for them all, padded or not and writable or not, where Numba would compile
    each mixture on meeting it, and so stall a live probe.
    """
    compiled: Any = kernel(function)
    lock, is_closed = threading.Lock(), threading.Event()

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if is_closed.is_set():
            try:
                return compiled(*arguments)
            except (TypeError, RuntimeError):  # No signature fits, or another thread is adding one.
                pass
        kinds = [numba.typeof(one) for one in arguments]
        planes = list(takewhile(_is_plane, kinds))
        with lock:
            signature = (*[_ANY_PLANE] * len(planes), *kinds[len(planes) :])
            if signature not in compiled.overloads:
                is_closed.clear()
                compiled.disable_compile(False)
                compiled.compile(signature)
            # Only a dispatcher that may not compile converts its arguments.
            compiled.disable_compile()
            is_closed.set()
            return compiled(*arguments)

    return cast(Callable[P, R], call)


def _is_plane(kind: Any) -> bool:
    return isinstance(kind, numba.types.Array) and (kind.dtype, kind.ndim) == (numba.uint8, 2)


def subkernel(function: Callable[P, R]) -> Callable[P, R]:
    """A function that only kernels of its own file call. It compiles sooner than a kernel."""
    return cast(Callable[P, R], register_jitable(**_OPTIONS)(function))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's own cache, but quicker to load, and no worse than empty on a full or damaged disk.

    Numba would first import its whole compiler and SciPy, which takes longer than a short clip's
    analysis. Finished code needs only the runtime.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except _UNUSABLE:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(signature, compiled)


class _CompileListener(event.Listener):  # type: ignore[misc]
    """Says once that kernels are being compiled. Loading them from the cache is no such event."""

    when = "the first time"
    _given = False

    def on_start(self, _: object) -> None:
        if not self._given:
            self._given = True
            logging.getLogger(__name__).info(
                "Compiling kernels for this processor. This takes up to a minute, %s.", self.when
            )

    def on_end(self, _: object) -> None:
        """Nothing is said at the end."""


_notice = _CompileListener()
event.register("numba:compile", _notice)
