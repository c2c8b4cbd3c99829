"""The far side of a live source, on loopback."""

import functools
import re
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import av

from tests.media.clips import FFMPEG
from tests.support import free_port, listening, need, started, wait_for

DATAGRAM_BYTES = 1316


def udp_port():
    return free_port(socket.SOCK_DGRAM)


def chunks(data):
    return [data[start : start + DATAGRAM_BYTES] for start in range(0, len(data), DATAGRAM_BYTES)]


def from_second(path, start_s, end_s):
    """The bytes of a 25 fps transport stream between two times."""
    with av.open(path) as container:
        starts = [packet.pos for packet in container.demux(video=0) if packet.size]
    data = path.read_bytes()
    starts = [0, *starts[1:], len(data)]
    return data[starts[round(start_s * 25)] : starts[round(end_s * 25)]]


def send_udp(port, data, duration_s):
    datagrams = chunks(data)
    start_s = time.monotonic()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for number, datagram in enumerate(datagrams):
            time.sleep(max(0, start_s + duration_s * number / len(datagrams) - time.monotonic()))
            sender.sendto(datagram, ("127.0.0.1", port))


@contextmanager
def in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join(60)


def streaming(path, *output, **options):
    """An ffmpeg program that sends the file at its own pace."""
    arguments = ["-re", "-i", path, "-c", "copy", *output]
    return started(*arguments, program=FFMPEG, stderr=subprocess.DEVNULL, **options)


class _QuietHandler(SimpleHTTPRequestHandler):
    def do_GET(self):
        """Also serves a closed range of bytes."""
        extent = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if extent is None:
            return super().do_GET()
        whole = Path(self.translate_path(self.path)).read_bytes()
        part = whole[int(extent[1]) : int(extent[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {extent[1]}-{extent[2]}/{len(whole)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return self.wfile.write(part)

    def log_message(self, *arguments):
        pass


class _QuietServer(ThreadingHTTPServer):
    def handle_error(self, request, client_address):
        """A reader that hangs up is no error."""


@contextmanager
def web_server(folder, tls=None):
    """The URL at which the folder is served, over TLS if a context is given."""
    handler = functools.partial(_QuietHandler, directory=folder)
    server = _QuietServer(("127.0.0.1", 0), handler)
    if tls is not None:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    with server, in_background(server.serve_forever, 0.05):
        try:
            yield f"http{'s' if tls else ''}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def rtsp_server():
    """The URL to play, and the arguments with which an ffmpeg program publishes there."""
    need(shutil.which("rtsp-server-perl"), "needs Debian's rtsp-server-perl")
    play, publish = free_port(), free_port()
    arguments = [
        *("--client_listen_address", "127.0.0.1", "--source_listen_address", "127.0.0.1"),
        *("--clientport", play, "--serverport", publish, "--rtp_start_port", udp_port()),
    ]

    def is_listening():
        with socket.socket() as caller:
            return caller.connect_ex(("127.0.0.1", publish)) == 0

    with started(*arguments, program=["rtsp-server-perl"], stderr=subprocess.DEVNULL):
        wait_for(is_listening)
        yield f"rtsp://127.0.0.1:{play}/news", ["-f", "rtsp", f"rtsp://127.0.0.1:{publish}/news"]


_GSTREAMER = """
import sys, gi
gi.require_versions({"Gst": "1.0", "GstRtsp": "1.0", "GstRtspServer": "1.0"})
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer

port, clip = sys.argv[1:]
Gst.init(None)
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(
    f'( filesrc location="{clip}" ! qtdemux ! rtph264pay name=pay0 config-interval=-1 )'
)
factory.set_protocols(GstRtsp.RTSPLowerTrans.TCP)
server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)
server.get_mount_points().add_factory("/news", factory)
server.attach(None)
GLib.MainLoop().run()
"""


@contextmanager
def rtsp_over_tcp(clip):
    """The URL at which GStreamer's server plays an MP4 file. It refuses to send over UDP."""
    python = "/usr/bin/python3"  # Debian's own, which has the bindings.
    has_server = any(Path("/usr/lib").glob("*/girepository-1.0/GstRtspServer-1.0.typelib"))
    need(has_server, "needs Debian's gir1.2-gst-rtsp-server-1.0")
    port = free_port()
    with listening(port, python, "-I", "-c", _GSTREAMER, port, clip) as address:
        yield f"rtsp://{address}/news"
