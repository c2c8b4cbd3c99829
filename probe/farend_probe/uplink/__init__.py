"""The probe's end of the ancillary channel.

`docs/reference/protocol.md` and `docs/how-to/links.md` describe it.
"""

from farend_probe.uplink.http import HttpTransport
from farend_probe.uplink.sender import Uplink
from farend_probe.uplink.transport import DirectTransport, Transport

__all__ = ["DirectTransport", "HttpTransport", "Transport", "Uplink"]
