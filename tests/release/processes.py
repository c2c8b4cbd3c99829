"""Collectors and probes of either release. `program` is the command that runs `farend`."""

import subprocess
from contextlib import contextmanager

import httpx

from tests.release.released import output_of
from tests.support import started

CHANNEL = "/v1/channels/news"
POINT = f"{CHANNEL}/points/output"


@contextmanager
def collector(program, database, port=0, options=()):
    """A client of the collector."""
    arguments = ["collector", "--port", port, "--database", database, *options]
    with started(*arguments, program=program, stdout=subprocess.PIPE, text=True) as process:
        url = process.stdout.readline().removeprefix("Listening on ").strip()
        assert url, "the collector did not start"
        with httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
            yield client


def probe_arguments(end, source, client, channel="news"):
    return ["probe", end, source, "--collector", client.base_url, "--channel", channel]


def run_probe(program, end, source, client, *options, channel="news"):
    """Measure a file to its end."""
    output_of([*program, *probe_arguments(end, source, client, channel), *options])


def get(client, path):
    return client.get(path).raise_for_status().json()
