"""The thread that keeps a live source connected: it tries again, and says once why it waits."""

import logging
import threading
import time
from abc import ABC, abstractmethod

from farend_probe.media.location import Location, SourceKind
from farend_probe.media.reader import Notes, RefusedError, SourceOptions, Stop, background
from farend_shared.errors import MediaError

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 5.0
ENDED = "the stream has ended"
_FIRST_LOOK_S = 4.0
_CLOSING_S = 2.0


class Reconnector(ABC):
    """A subclass reads one connection, and calls `_start` once it is ready to."""

    def __init__(self, location: Location, options: SourceOptions) -> None:
        self.location = location
        self.options = options
        self.notes = Notes()
        self.stop = Stop()
        self.found_recording = False
        """Whether the network source has turned out to be a file or a closed playlist."""
        self.error: Exception | None = None
        self.complaint = ""
        """Why it is waiting, if it is."""
        self.has_data = False
        self._tried = threading.Event()
        self._has_been_live = False
        self._thread = background(self._run, "farend-receiver")

    @property
    def finished(self) -> bool:
        return not self._thread.is_alive()

    def look(self) -> None:
        """Wait a little for the first attempt: only a server can tell a file from a stream."""
        self._tried.wait(min(_FIRST_LOOK_S, self.options.timeout_s))
        if self.error is not None:
            raise self.error

    def close(self) -> None:
        self.stop.request()
        self._thread.join(_CLOSING_S)  # A name look-up or a device cannot be interrupted.

    @abstractmethod
    def _receive(self) -> str | None:
        """Take what one connection gives. Returns why to try again, or None at a true end."""

    def _start(self) -> None:
        self._thread.start()

    def _accepts(self, *, is_recording: bool) -> bool:
        """A connection is made. What a live stream leaves behind is not played again."""
        if is_recording and self._has_been_live:
            return False
        self.found_recording, self._has_been_live = is_recording, not is_recording
        self._tried.set()
        return True

    def _run(self) -> None:
        try:
            with self.stop.interrupting_ffmpeg():
                self._keep_connected()
        except Exception as error:  # The reader raises it in its own thread.
            self.error = error
        finally:
            self._tried.set()

    def _keep_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self.stop.requested:
            started_s = time.monotonic()
            self.stop.hanging_up = False
            try:
                failure = self._receive()
            except MediaError as error:
                hopeless = isinstance(error, RefusedError) and not self._has_been_live
                if hopeless or self.location.kind in {SourceKind.PIPE, SourceKind.FILE}:
                    raise type(error)(f"{self.location.shown}: {error}") from None
                failure = str(error)
            self._tried.set()
            if failure is None or self.stop.requested:
                return
            self._complain(failure)
            if time.monotonic() - started_s > LONGEST_RETRY_S:
                retry_s = FIRST_RETRY_S
            self.stop.sleep_until(started_s + retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _complain(self, failure: str) -> None:
        if failure != self.complaint and not self.stop.requested:
            self.complaint = failure
            log.warning("Waiting for %s: %s", self.location.shown, failure)

    def _note_data(self) -> None:
        self.has_data = True
        if self.complaint:
            self.complaint = ""
            log.info("Receiving %s", self.location.shown)
