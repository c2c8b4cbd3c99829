"""Real reverse and forward proxies, on loopback."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support import free_port, installed, listening

DEPLOY = Path(__file__).parent.parent / "deploy"
USER, PASSWORD = "site", "hunter2"

_NGINX = """
daemon off; master_process off; pid nginx.pid; error_log error.log; events {{}}
http {{
    access_log access.log;
    client_body_temp_path .; proxy_temp_path .;
    fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    {site}
}}
"""


def shipped(name, changes):
    """A file of `deploy/`, with a test's addresses and paths in place of its own."""
    text = (DEPLOY / name).read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def make_certificate(folder):
    """One file with a key and its certificate for 127.0.0.1."""
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=farend"
    rest = "-addext subjectAltName=IP:127.0.0.1 -keyout - -out -"
    command = [installed("openssl"), *make.split(), *rest.split()]
    (pem := folder / "site.pem").write_bytes(
        subprocess.check_output(command, stderr=subprocess.PIPE)
    )
    return pem


def nginx(folder, port, site):
    (folder / "nginx.conf").write_text(_NGINX.format(site=site))
    return listening(port, "nginx", "-p", folder, "-c", "nginx.conf", "-e", "error.log")


@contextmanager
def bare_nginx(folder, url, more=""):
    """nginx with nothing but `proxy_pass`, which replaces Host and speaks HTTP/1.0."""
    port = free_port()
    site = f"server {{ listen 127.0.0.1:{port}; {more} location / {{ proxy_pass {url}; }} }}"
    with nginx(folder, port, site) as address:
        yield f"http://{address}"


def haproxy(port, settings, **variables):
    quiet = {"stderr": subprocess.DEVNULL, "env": os.environ | variables}
    return listening(port, "haproxy", "-db", "-f", settings, **quiet)


@contextmanager
def forward_proxy(scheme, folder):
    """The port of Tinyproxy or of MicroSocks, which asks for USER and PASSWORD."""
    port = free_port()
    (settings := folder / "tinyproxy.conf").write_text(
        f"Listen 127.0.0.1\nPort {port}\nBasicAuth {USER} {PASSWORD}\nLogLevel Critical\n"
    )
    command = {
        "http": ["tinyproxy", "-d", "-c", settings],
        "socks5": ["microsocks", "-i", "127.0.0.1", "-p", port, "-u", USER, "-P", PASSWORD],
    }[scheme]
    with listening(port, *command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        yield port
