"""Certificates of sources, from real TLS servers with a private authority."""

import select
import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager, suppress

import pytest

from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import NoSignal, Picture
from farend_shared.errors import MediaError, UsageError
from tests.media.clips import H264, convert, read
from tests.media.senders import in_background, web_server
from tests.support import assert_refused, need, run_farend, wait_for


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """An authority, with a certificate for this host and one for another."""
    need(shutil.which("openssl"), "openssl is not installed")
    folder = tmp_path_factory.mktemp("tls")
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName="
    for name, more in (
        ("ca", ""),
        ("good", f"{signed}IP:127.0.0.1"),
        ("other", f"{signed}DNS:a.test"),
    ):
        command = f"{make} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


def serving(keys, name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / f"{name}.pem", keys / f"{name}.key")
    return context


@pytest.fixture
def clip(short_clip, tmp_path):
    return convert(short_clip, tmp_path / "clip.ts", H264)


def test_a_trusted_certificate_is_read_in_silence(keys, clip, caplog, monkeypatch):
    with web_server(clip.parent, serving(keys, "good")) as url:
        by_option = read(f"{url}/clip.ts", verify_tls=True, ca=keys / "ca.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(keys / "ca.pem"))
        by_system = read(f"{url}/clip.ts", verify_tls=True)
    for pictures, notes in (by_option, by_system):
        assert (len(pictures), notes) == (20, "")
    assert "certificate" not in caplog.text


@pytest.mark.parametrize(("name", "cause"), [("good", "local issuer"), ("other", "mismatch")])
def test_a_bad_certificate_is_warned_of_or_refused(keys, clip, caplog, name, cause):
    ca = keys / "ca.pem" if name == "other" else None
    with web_server(clip.parent, serving(keys, name)) as url:
        pictures, notes = read(f"{url}/clip.ts", ca=ca)
        assert len(pictures) == 20 and cause in notes
        assert "WARNING" in caplog.text and "--verify-tls" in caplog.text
        with pytest.raises(MediaError, match=f"not trusted.*{cause}"):
            read(f"{url}/clip.ts", ca=ca, verify_tls=True)


@pytest.mark.slow
def test_the_command_refuses_in_one_line(keys, clip):
    with web_server(clip.parent, serving(keys, "good")) as url:
        command = "compare", clip, f"{url}/clip.ts", "--verify-tls"
        assert_refused(run_farend(*command), "certificate is not trusted", "--source-ca")
        assert run_farend(*command, "--source-ca", keys / "ca.pem").returncode == 0


def test_an_authority_that_is_no_certificate_is_refused(clip, tmp_path):
    for path in (clip, tmp_path / "missing.pem"):
        with pytest.raises(UsageError, match="PEM"):
            read(clip, ca=path)


@contextmanager
def tls_server(context):
    """Its port, and what each client has said after the handshake."""
    heard, going = [], [True]

    def serve():
        while going:
            if select.select([server], [], [], 0.05)[0]:
                with suppress(OSError), context.wrap_socket(server.accept()[0], True) as client:
                    heard.extend(client.recv(1))

    with socket.create_server(("127.0.0.1", 0)) as server, in_background(serve):
        try:
            yield server.getsockname()[1], heard
        finally:
            going.clear()


@pytest.mark.parametrize("scheme", ["https", "rtmps", "rtsps"])
def test_nothing_is_said_to_a_server_that_is_refused(keys, scheme):
    with tls_server(serving(keys, "good")) as (port, heard):
        url = f"{scheme}://user:password@127.0.0.1:{port}/live/key"
        with (
            pytest.raises(MediaError, match="not trusted"),
            open_source(url, SourceOptions(verify_tls=True)) as source,
        ):
            next(iter(source))
        assert not heard
        with open_source(url, SourceOptions(verify_tls=True, ca=keys / "ca.pem", timeout_s=0.1)):
            wait_for(lambda: heard, 20)


@pytest.mark.parametrize("name", ["closed.mpd", "closed.m3u8"])
def test_the_segments_of_a_recording_are_verified_too(keys, short_clip, tmp_path, name):
    manifest = convert(short_clip, tmp_path / name, H264)
    with (
        web_server(tmp_path, serving(keys, "good")) as origin,
        web_server(tmp_path, serving(keys, "other")) as edge,
    ):
        trusting = {"verify_tls": True, "ca": keys / "ca.pem"}
        assert len(read(f"{origin}/{name}", **trusting)[0]) == 20
        text = manifest.read_text().replace("<Period", f"<BaseURL>{edge}/</BaseURL><Period")
        manifest.write_text(text.replace("closed0.ts", f"{edge}/closed0.ts"))
        with pytest.raises(MediaError, match=r"not trusted.*mismatch"):
            read(f"{origin}/{name}", **trusting)
        pictures, notes = read(f"{origin}/{name}", ca=keys / "ca.pem")
    assert len(pictures) == 20 and "not trusted" in notes


@pytest.mark.slow
@pytest.mark.parametrize("verify", [False, True])
def test_the_segments_of_live_hls_are_verified_too(
    keys, transport_stream, tmp_path, caplog, verify
):
    with (
        web_server(tmp_path, serving(keys, "good")) as origin,
        web_server(tmp_path, serving(keys, "other")) as edge,
    ):
        arguments = f"-c copy -hls_time 1 -hls_flags omit_endlist -hls_base_url {edge}/"
        convert(transport_stream, tmp_path / "live.m3u8", arguments)
        options = SourceOptions(verify_tls=verify, ca=keys / "ca.pem", timeout_s=3)
        with open_source(f"{origin}/live.m3u8", options) as source:
            assert isinstance(next(iter(source)), NoSignal if verify else Picture)
            wait_for(lambda: "certificate is not trusted" in caplog.text, 20)
