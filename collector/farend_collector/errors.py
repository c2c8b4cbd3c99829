"""The error that only a collector raises."""

from farend_shared.errors import FarendError


class NotFoundError(FarendError, LookupError):
    """There is no channel, point or token of that name."""
