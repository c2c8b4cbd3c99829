"""Whose certificates a source may show, and what happens when it shows another."""

import logging
import socket
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from farend_probe.media.location import Location
from farend_probe.media.reader import Notes, RefusedError, SourceOptions
from farend_shared.errors import UsageError

log = logging.getLogger(__name__)

TLS_PORTS = {"https": 443, "rtmps": 443, "rtsps": 322, "tls": 443}
_HANDSHAKE_S = 3


def authorities(options: SourceOptions) -> str:
    """The file of trusted certificates. FFmpeg knows only where its builder's system kept one."""
    if options.ca is not None:
        return str(options.ca)
    if (system := ssl.get_default_verify_paths().cafile) is not None:
        return system
    import certifi

    return certifi.where()


def trust(options: SourceOptions) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authorities(options))
    except OSError:
        shown = Path(authorities(options))
        raise UsageError(f"{shown} cannot be read as certificates in PEM format") from None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # FFmpeg is not strict, and both must agree.
    return context


def verifying(location: Location, options: SourceOptions) -> dict[str, str]:
    """FFmpeg's options. A plain address may redirect to a secure one."""
    wanted = location.scheme in TLS_PORTS or (options.verify_tls and location.scheme == "http")
    if not wanted or "tls_verify" in options.input_options:
        return {}
    return {"tls_verify": "1", "ca_file": authorities(options)}


def certificate_fault(location: Location, options: SourceOptions) -> str | None:
    """What is wrong with the server's certificate, of which FFmpeg says only "I/O error"."""
    try:
        url = urlsplit(location.target)
        address = url.hostname, url.port or TLS_PORTS[location.scheme]
        with socket.create_connection(address, _HANDSHAKE_S) as plain:
            trust(options).wrap_socket(plain, server_hostname=url.hostname).close()
    except ssl.SSLCertVerificationError as error:
        return error.verify_message
    except (OSError, KeyError, ValueError):
        pass
    return None


def distrust(fault: str, location: Location, options: SourceOptions, notes: Notes) -> None:
    """Refuse the source if it must be verified, and otherwise warn of it once."""
    cause = f"certificate is not trusted ({fault.partition(',')[0].rstrip('.')})"
    if options.verify_tls:
        raise RefusedError(f"its {cause}; for a private CA, give --source-ca")
    sentence = f"Its {cause}, so it may not be the real source."
    if sentence not in notes.sentences:
        notes.add(sentence)
        log.warning(
            "WARNING: %s: its %s, and it is read all the same. Give --source-ca for a private CA,"
            " or --verify-tls to refuse it.",
            location.shown,
            cause,
        )
