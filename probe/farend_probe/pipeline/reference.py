"""The input's fingerprints, as they come from the link."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from farend_probe.alignment.history import SourceHistory
from farend_probe.fingerprint.coding import read_fingerprint
from farend_probe.link import Link
from farend_shared.budget import check_layouts
from farend_shared.errors import ProtocolError
from farend_shared.families.fingerprint import FINGERPRINT
from farend_shared.families.picture import PICTURE
from farend_shared.protocol import Reference, Run

log = logging.getLogger(__name__)

_EXPLAIN_AFTER_S = 15


class InputRun(NamedTuple):
    id: int
    run: Run
    history: SourceHistory


class ReferenceFeed:
    """Keeps the current input run's history. A patient feed waits for what is needed."""

    def __init__(self, link: Link, *, patient: bool, stopped: Callable[[], bool]) -> None:
        self.current: InputRun | None = None
        self._link, self._patient, self._stopped = link, patient, stopped
        self._arrived: deque[Reference] = deque()
        self._explain_at_s = time.monotonic() + _EXPLAIN_AFTER_S

    def renewed(self) -> bool:
        """Move to the next input run, if one has begun."""
        if self.current is not None:
            self._fetch(float("-inf"))
        while not self._arrived and self.current is None:
            self._explain_long_wait()
            if not self.receive(wait=self._patient):
                break
        if not self._arrived or (self.current and self._arrived[0].input_run == self.current.id):
            return False
        first = self._arrived[0]
        if first.run is None or first.run.format is None:
            self._arrived.popleft()
            return False
        if not (first.run.rows_of(FINGERPRINT) and first.run.rows_of(PICTURE)):
            raise ProtocolError("the input probe is of a later version; upgrade this probe")
        check_layouts(first.run)
        self.current = InputRun(
            first.input_run,
            first.run,
            SourceHistory(first.run.format, self._fetch, live=first.run.live),
        )
        return True

    def _explain_long_wait(self) -> None:
        if time.monotonic() > self._explain_at_s:
            self._explain_at_s = math.inf
            log.info(
                "Waiting for this channel's input probe. To measure a finished input again,"
                " run that probe again or give another --point."
            )

    def receive(self, *, wait: bool) -> bool:
        """Take what the link has, and say whether it is worth asking again."""
        wait = wait and not self._stopped()
        references = self._link.references(wait=wait)
        self._arrived += references
        return wait or bool(references)

    def _fetch(self, until_s: float) -> None:
        assert self.current is not None
        history = self.current.history
        # A live probe takes all that a live input has sent; a file's fingerprints could be endless.
        greedy = not self._patient and self.current.run.live
        while greedy or (history.end_s <= until_s and not history.ended):
            if not self._arrived:
                if not self.receive(wait=self._patient):
                    return
            elif self._arrived[0].input_run != self.current.id:
                history.ended = True
                return
            else:
                reference = self._arrived.popleft()
                for fingerprint in reference.fingerprints:
                    if fingerprint.frames:
                        history.add(read_fingerprint(history.video, fingerprint))
                history.ended = reference.ended
        if history.ended and not self._arrived:
            self.receive(wait=False)
