"""The one way that hot loops are compiled."""

import logging
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
from numba.core import event

P = ParamSpec("P")
R = TypeVar("R")

# Everything but the promises that there is no NaN or infinity.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with Numba on first use: without the GIL, and cached where a folder is writable."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        compiled = numba.njit(**options)(function)
    return cast(Callable[P, R], compiled)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that kernels are being compiled. Loading them from the cache is no such event."""

    given = False

    def on_start(self, _: object) -> None:
        if not self.given:
            self.given = True
            logging.getLogger(__name__).info(
                "Compiling kernels for this processor. This takes up to a minute, the first time."
            )

    def on_end(self, _: object) -> None:
        """Nothing is said at the end."""


event.register("numba:compile", _Notice())
