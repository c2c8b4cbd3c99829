"""Every error that Farend raises on purpose. Each message is one line that names the cause."""


class FarendError(Exception):
    """The base of them all. The command prints the message and exits 2."""


class UsageError(FarendError, ValueError):
    """An option, a setting or a file of settings is wrong."""


class MediaError(FarendError):
    """A source cannot be read as video."""


class ProtocolError(FarendError):
    """A message on the ancillary channel is malformed, too large or of an unknown version."""


class CollectorError(FarendError):
    """A collector cannot be reached, or refuses the request."""


class StoreError(FarendError):
    """A database or spool cannot be opened, read or written."""
