"""The errors that only a collector raises."""

from farend_shared.errors import FarendError


class NotFoundError(FarendError, LookupError):
    """There is no channel, point or token of that name."""


class ForbiddenError(FarendError):
    """The token does not allow it."""
