"""Farend: an in-service video quality monitor.

`compare`, its `Report` and `FarendError` are the public Python interface. They load on first use,
so that the command starts quickly and a collector never loads video code.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from farend_shared.errors import FarendError

if TYPE_CHECKING:
    from farend.comparison.job import compare
    from farend_collector import Report

__all__ = ["FarendError", "Report", "compare"]
_HOMES = {"compare": "farend.comparison.job", "Report": "farend_collector"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'farend' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
