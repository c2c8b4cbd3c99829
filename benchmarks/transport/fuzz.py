"""Damaged streams through the parser: `NUMBA_BOUNDSCHECK=1 python -m benchmarks.transport.fuzz`.

Give it a `NUMBA_CACHE_DIR` of its own, or the kernel that is cached without checks is used.
"""

import argparse
import random

from benchmarks.transport.streams import in_rtp, mangled, programme
from farend_probe.media import TransportAnalyser
from farend_probe.media.transport.rtp import RtpSequence, read_rtp

_PACKETS = programme(2)


def try_seed(seed: int) -> int:
    """Raise if anything fails, or if cutting the bytes into pieces matters. Returns their size."""
    chance = random.Random(seed)
    data = mangled(_PACKETS, chance)
    whole, cut = TransportAnalyser(), TransportAnalyser()
    whole.add(data)
    at, sequence = 0, RtpSequence(lambda *_: None)
    while at < len(data):
        size = chance.choice([1, 187, 188, 1316, 9000])
        cut.add(piece := data[at : at + size])
        for datagram in (piece, in_rtp(piece, chance.choice([at // 900, at]))):
            if packet := read_rtp(datagram):
                sequence.add(packet, at / 1e5)
        at += size
    whole.finish()
    cut.finish()
    if (whole.totals, whole.by_pid()) != (cut.totals, cut.by_pid()):
        raise AssertionError(f"seed {seed}: {whole.totals} whole, but {cut.totals} in pieces")
    if min(whole.totals) < 0 or whole.totals.packets > len(data) // 188:
        raise AssertionError(f"seed {seed}: impossible counts, {whole.totals}")
    return len(data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=5000)
    streams = parser.parse_args().streams
    size = sum(map(try_seed, range(streams)))
    print(f"{streams} damaged streams, {size / 1e6:.0f} MB: no failure.")


if __name__ == "__main__":
    main()
