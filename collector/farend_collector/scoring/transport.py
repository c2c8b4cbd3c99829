"""The transport family: an output probe's counts, and what they say of a fault's cause."""

from farend_collector.results import Transport, TransportCause
from farend_collector.scoring.comparison import Comparison, Figures, Findings, SecondPair
from farend_shared.events import EventKind
from farend_shared.families.transport import TRANSPORT, TransportCounts, TransportHealth
from farend_shared.protocol import Fault

COUNTS = tuple(name for name in Transport.model_fields if name != "bitrate_bps")
CHECKS = {
    "sync_losses": "1.1 Sync loss",
    "sync_byte_errors": "1.2 Sync byte",
    "pat_errors": "1.3 PAT",
    "continuity_errors": "1.4 Continuity",
    "pmt_errors": "1.5 PMT",
    "pid_errors": "1.6 Missing PID",
    "transport_errors": "2.1 Transport error",
    "crc_errors": "2.2 CRC",
    "pcr_errors": "2.3 PCR",
    "rtp_lost": "RTP lost",
    "rtp_reordered": "RTP out of order",
}
"""The counts of errors, each with its number in ETSI TR 101 290."""
LOST, LOST_BEFORE = "lost_video_packets", "lost_video_packets_before"
EXPLAINED = {
    kind.key
    for kind in (
        *(EventKind.PICTURE_DAMAGE, EventKind.FRAMES_DROPPED, EventKind.FRAME_RATE_LOSS),
        *(EventKind.FREEZE, EventKind.FRAME_ORDER, EventKind.BLACK, EventKind.BLANK),
    )
}
"""The kinds of event that lost video packets can cause."""

_LOSSES = ("sync_byte_errors", "lost_packets", "transport_errors", "rtp_lost")
_BROKEN = (*_LOSSES, "crc_errors", "pid_errors")
"""A continuity error with no packet lost is a multiplexer's restart, and is only counted."""
_LATE = ("pat_errors", "pmt_errors")
"""These keep a receiver from tuning in, which nobody does to a file."""
_FAULT = (Fault(kind=EventKind.TRANSPORT_ERRORS, start_ms=0, end_ms=1000),)


def figures_of(counts: TransportCounts) -> dict[str, float]:
    """Most are 0 in most seconds, and are then left out."""
    figures = {name: getattr(counts, name) for name in (*COUNTS, "bitrate_bps")}
    return {name: value for name, value in figures.items() if value or name == "packets"}


def summarise(figures: Figures) -> Transport | None:
    if "packets" not in figures:
        return None
    names = Transport.model_fields.keys() & figures.keys()
    return Transport(**{name: round(figures[name]) for name in names})


def video_lost(figures: Figures) -> int | None:
    """In one second. None where it cannot be said: a counter does not show 16 lost in a row."""
    lost = round(figures.get(LOST, 0))
    is_clean = figures.get("packets") and not figures.keys() & {*_LOSSES, "continuity_errors"}
    return lost if lost or is_clean or figures.get(LOST_BEFORE) else None


def cause_of(kind: str, lost_packets: int | None) -> tuple[TransportCause | None, str | None]:
    """The cause of an event or an alarm, by name and as a sentence."""
    is_own = kind == EventKind.TRANSPORT_ERRORS.key
    if lost_packets:
        what = "packet" if is_own else "video packet"
        were = " was" if lost_packets == 1 else "s were"
        return "packet_loss", f"At least {lost_packets} {what}{were} lost in transport"
    if lost_packets is None or is_own:
        return None, None
    return "clean_transport", "The transport was clean, so look to the encoder or what feeds it"


def _compare(pair: SecondPair) -> Findings:
    layers = pair.output.layers_of(TRANSPORT)
    if (health := TransportHealth.unpack(layers[0]) if layers else None) is None:
        return Findings()
    figures = figures_of(health.counts)
    if health.lost_before:
        figures[LOST_BEFORE] = health.lost_before
    is_faulty = figures.keys() & (_BROKEN + _LATE * health.is_live)
    return Findings(faults=_FAULT if is_faulty else (), figures=figures)


COMPARISON = Comparison(TRANSPORT, _compare, "transport", summarise, counts=COUNTS)
