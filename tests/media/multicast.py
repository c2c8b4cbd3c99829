"""Multicast on two networks that exist only for this program, which prints what each source gave.

    main    10.1.0.2 ── 10.1.0.8, 10.1.0.9
    backup  10.2.0.2 ── 10.2.0.9

Readers are in one new network namespace and senders in another. Neither has any other link. Each
stream has a picture width of its own.
"""

import ctypes
import json
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice, takewhile
from pathlib import Path

from farend_probe.media import SourceOptions, open_source
from farend_probe.media.transport.analyser import TransportAnalyser
from farend_probe.picture import Picture
from tests.media.clips import H264, convert
from tests.media.senders import chunks
from tests.support import installed

SECONDS, PICTURES = 40, 30
_CLONE_NEWNET = 0x40000000
_MP2T = 33


def ip(*commands):
    subprocess.run([installed("ip"), "-batch", "-"], input="\n".join(commands).encode(), check=True)


def make_networks(origins):
    """A socket at each address. The calling thread moves to the senders' namespace for good."""
    assert ctypes.CDLL(None).unshare(_CLONE_NEWNET) == 0
    for name, addresses in (("main", ["10.1.0.8", "10.1.0.9"]), ("backup", ["10.2.0.9"])):
        ip(
            f"link add name {name} up type veth peer name {name} netns {os.getpid()}",
            *(f"address add {address}/24 dev {name}" for address in addresses),
        )
    senders = {origin: socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for origin in origins}
    for origin, sender in senders.items():
        sender.bind((origin, 0))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(origin))
    return senders


def send(sender, group, port, clip, done):
    """Port 5004 is RTP's."""
    datagrams, start_s = chunks(clip.read_bytes()), time.monotonic()
    for number, datagram in enumerate(datagrams):
        due_s = SECONDS * number / len(datagrams)
        if done.wait(start_s + due_s - time.monotonic()):
            return
        head = struct.pack(">BBHII", 0x80, _MP2T, number, round(due_s * 90_000), 1)
        sender.sendto(head * (port == 5004) + datagram, (group, port))


def read(stack, location, input_options, is_awaited):
    """The widths of its pictures, and the breaks that any other stream's packets would make.

    It stays joined until all have finished, since one's join must not reach another.
    """
    analyser, deadline_s = TransportAnalyser(), time.monotonic() + (SECONDS if is_awaited else 4)
    options = SourceOptions(timeout_s=2, input_options=input_options, transport=analyser)
    source = stack.enter_context(open_source(location, options))
    items = takewhile(lambda _: time.monotonic() < deadline_s, source)
    pictures = islice((item for item in items if isinstance(item, Picture)), PICTURES)
    return sorted({picture.format.width for picture in pictures}), analyser.totals.continuity_errors


def main(folder, streams, sources):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "not in a namespace of its own"
    with ThreadPoolExecutor(1) as thread:
        senders = thread.submit(make_networks, {origin for origin, *_ in streams}).result()
    for name, address in (("main", "10.1.0.2"), ("backup", "10.2.0.2")):
        ip(f"address add {address}/24 dev {name}", f"link set {name} up")
    ip("route add 224.0.0.0/4 dev main")
    done, clips = threading.Event(), {}
    for width in {width for *_, width in streams}:
        pattern = f"testsrc2=s={width}x48:d={SECONDS}"
        clips[width] = convert(pattern, folder / f"{width}.ts", H264, before="-f lavfi")
    with ExitStack() as stack, ThreadPoolExecutor(len(streams) + len(sources)) as threads:
        for origin, group, port, width in streams:
            threads.submit(send, senders[origin], group, port, clips[width], done)
        try:
            results = threads.map(lambda source: read(stack, *source), sources)
            print(json.dumps(list(results)))
        finally:
            done.set()


if __name__ == "__main__":
    main(Path(sys.argv[1]), *json.load(sys.stdin))
