"""What counting costs at 40 Mbit/s, as a share of one core: `python -m benchmarks.transport`.

The peer is reading the same stream without counting: from a file, and from UDP and RTP on loopback.
Nothing is decoded in either case.
"""

import argparse
import multiprocessing
import socket
import tempfile
import time
from contextlib import closing
from pathlib import Path

import av

from benchmarks.transport.streams import in_rtp
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.media import SourceOptions, TransportAnalyser
from farend_probe.media.demux import open_demuxer
from farend_probe.media.location import locate
from farend_probe.media.reader import Notes, Stop
from farend_probe.media.receiver import PacketReceiver

_RATE_BPS, _FPS, _DATAGRAM_BYTES = 40_000_000, 50, 1316
_OPENING_S = 3


def _multiplex(folder: Path, duration_s: int) -> Path:
    """Small pictures, with filler data to make up the rate, so that few packets are null."""
    rate = _RATE_BPS * 9 // 10000
    options = {"x264-params": f"nal-hrd=cbr:bitrate={rate}:vbv-maxrate={rate}:vbv-bufsize=2000"}
    frames = Scene(160, 120, rate=_FPS).frames(duration_s)
    clip = write_clip(
        folder / "a.ts", frames, rate=_FPS, codec="libx264", crf=None, options=options
    )
    path, muxing = folder / "b.ts", {"muxrate": str(_RATE_BPS)}
    with av.open(clip) as source, av.open(path, "w", options=muxing) as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for packet in source.demux():
            if packet.size:
                packet.stream = stream
                target.mux(packet)
    return path


def _parser_share(data: bytes) -> float:
    analyser, size = TransportAnalyser(), _RATE_BPS // 8 // _FPS
    began_s = time.process_time()
    for at in range(0, len(data), size):
        analyser.add(data[at : at + size])
    return (time.process_time() - began_s) / (8 * len(data) / _RATE_BPS)


def _file_share(path: Path, options: SourceOptions) -> float:
    began_s = time.process_time()
    with open_demuxer(locate(path, options), options, Notes(), Stop()) as demuxer:
        for packet in demuxer.packets():
            if demuxer.tap:
                demuxer.tap.take(packet)
    return (time.process_time() - began_s) / (8 * path.stat().st_size / _RATE_BPS)


def _send(path: Path, scheme: str, port: int) -> None:
    data, began_s = path.read_bytes(), time.monotonic()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for number, at in enumerate(range(0, len(data), _DATAGRAM_BYTES)):
            time.sleep(max(began_s + 8 * at / _RATE_BPS - time.monotonic(), 0))
            piece = data[at : at + _DATAGRAM_BYTES]
            sender.sendto(in_rtp(piece, number) if scheme == "rtp" else piece, ("127.0.0.1", port))


def _live_share(path: Path, scheme: str, options: SourceOptions) -> float:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
        trial.bind(("127.0.0.1", 0))
        port = trial.getsockname()[1]
    sender = multiprocessing.get_context("fork").Process(target=_send, args=(path, scheme, port))
    sender.start()
    with closing(PacketReceiver(locate(f"{scheme}://127.0.0.1:{port}", options), options)) as ours:
        pictures, began_s, cpu_s = 0, 0.0, 0.0
        while sender.is_alive():
            pictures += ours.backlog.take()[0] is not None
            if pictures == _OPENING_S * _FPS:
                began_s, cpu_s = time.monotonic(), time.process_time()
        if not began_s:
            raise SystemExit(f"Too little arrived over {scheme}.")
        return (time.process_time() - cpu_s) / (time.monotonic() - began_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=12)
    with tempfile.TemporaryDirectory() as folder:
        path = _multiplex(Path(folder), _OPENING_S + parser.parse_args().seconds)
        print(f"The parser alone: {_parser_share(path.read_bytes()):.2%}")
        for name in ("file", "udp", "rtp"):
            plain, counted = (
                _file_share(path, options) if name == "file" else _live_share(path, name, options)
                for options in (SourceOptions(), SourceOptions(transport=TransportAnalyser()))
            )
            print(f"{name}: {plain:.2%} without counting, {counted:.2%} with it")


if __name__ == "__main__":
    main()
