"""The one way in: a name becomes a `Source`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from farend_probe.media.location import locate
from farend_probe.media.options import SourceOptions
from farend_probe.media.recording import Recording
from farend_probe.picture import Source


@contextmanager
def open_source(
    location: str | os.PathLike[str], options: SourceOptions | None = None
) -> Iterator[Source]:
    """Open a file."""
    options = options or SourceOptions()
    yield Recording(locate(location, options), options)
