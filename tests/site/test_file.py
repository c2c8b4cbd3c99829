"""The site file: what it says, and how a mistake in it is refused."""

import codecs
from pathlib import Path

import pytest

from farend.site.file import KEYS, MAX_PROBES, read_site
from farend_shared.errors import UsageError
from tests.manual.options import leaves
from tests.manual.pages import DOCS, blocks
from tests.support import assert_refused, run_farend

SECRET = "correct-horse-battery"
TOP = 'collector = "http://127.0.0.1:8400"\n'
INPUT = '[[source]]\nend = "input"\nurl = "udp://127.0.0.1:5000"\nchannel = "news"\n'
OUTPUT = INPUT.replace("input", "output")
MULTIPLEX = INPUT.replace('channel = "news"', 'programmes = "all"')


@pytest.fixture
def read(tmp_path):
    def read(text, **overrides):
        (path := tmp_path / "site.toml").write_bytes(
            text if isinstance(text, bytes) else text.encode()
        )
        return read_site(path, overrides)

    return read


def test_every_option_of_a_single_probe_is_a_key_and_every_key_is_in_the_manual():
    flags = [flag for one in dict(leaves())["farend probe output"].params for flag in one.opts]
    assert {flag[2:].replace("-", "_") for flag in flags if flag.startswith("--")} <= set(KEYS)
    page = (DOCS / "reference" / "site-file.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in page] == []


def test_the_examples_are_valid(read, monkeypatch):
    monkeypatch.setenv("LONDON_URL", "srt://127.0.0.1:9000")
    pages = [DOCS / "how-to" / "site.md", DOCS / "reference" / "site-file.md"]
    examples = [block for page in pages for block in blocks(page, "toml")]
    for text in [*examples, (DOCS.parent / "deploy/site/site.toml").read_text()]:
        assert read(text, collector="http://127.0.0.1:8400").sources


def test_a_source_has_its_own_keys_then_the_commands_then_those_at_the_top(read, tmp_path):
    top = TOP + 'bandwidth = "10k"\nsound = false\nafter = "studio"\nspool = "spool"\ntoken = "a"\n'
    own = (
        'Max-Delay = 5\nbandwidth = 24000\nno_sound = "no"\npictures = false\ntoken = "c"\n'
        'ignore = [[0.8, 0, 0.2, 0.2], "0,0.9,1,0.1"]\ninput_options = { fifo_size = 10 }\n'
        'title = "A&E (HD)"\naudio = "ENG"\ndetectors = ["flats"]\nspool = ""\nverify_tls = false\n'
    )
    site = read(top + INPUT + OUTPUT + own, token="b", realtime=True)
    first, second = (source.settings for source in site.sources)
    assert (first.budget_bps, second.budget_bps) == (10_000, 24_000)
    assert (first.reading.sound, second.reading.sound) == (False, True)
    assert (first.reading.verify_tls, second.reading.verify_tls) == (True, False)
    assert (first.pictures, second.pictures) == (True, False)
    assert (first.after, second.after) == (None, "studio")
    assert (first.uplink.spool, second.uplink.spool) == (tmp_path / "spool", None)
    assert (first.uplink.destination.token, second.uplink.destination.token) == ("b", "c")
    assert (second.max_delay_s, len(second.ignored), second.title) == (5, 2, "A&E (HD)")
    assert (second.reading.audio, second.detectors) == ("eng", ("flats",))
    assert second.reading.input_options == {"fifo_size": "10"}
    assert first.reading.realtime


def test_paths_start_from_the_file_and_secrets_may_come_from_variables(read, tmp_path, monkeypatch):
    monkeypatch.setenv("SITE_TOKEN", SECRET)
    text = TOP + 'token_env = "SITE_TOKEN"\n' + INPUT.replace("udp://127.0.0.1:5000", "a/b.ts")
    site = read(text)
    assert Path(site.sources[0].settings.location) == tmp_path / "a" / "b.ts"
    assert site.sources[0].settings.uplink.destination.token == SECRET
    assert SECRET not in repr(site)
    with pytest.raises(UsageError, match=r"source\[1\]\.url: .*no such file"):
        read_site(tmp_path / "site.toml", {}, must_exist=True)


def test_it_is_read_as_people_save_it(read):
    text = TOP + INPUT + 'title = "Télé"\n'
    windows = text.replace("\n", "\r\n")
    for saved in (
        codecs.BOM_UTF8 + windows.encode(),
        windows.encode("utf-16"),
        windows.encode("cp1252"),
        text.replace(" ", "\xa0").encode(),
    ):
        assert read(saved) == read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP, "source: a site has 1 to"),
        (TOP + INPUT * (MAX_PROBES + 1), "source: a site has 1 to"),
        (TOP + INPUT.replace("[[source]]", "[source]"), "source: write each one under"),
        (INPUT, "source[1].collector: this key is required"),
        (TOP + "workers = 0\n" + INPUT, "workers: it should be a number"),
        (TOP + INPUT + "workers = 2", "source[1].workers: it belongs at the top"),
        (TOP + "bandwith = 1\n" + INPUT, "bandwith: unknown key; did you mean bandwidth?"),
        (TOP + 'bandwidth = "1k"\n' + INPUT, "toml: bandwidth: the bandwidth must be from"),
        (TOP + 'bandwidth = "1k"\n' + INPUT + 'bandwidth = "10k"', "toml: bandwidth: the"),
        (TOP + 'max_delay = "x"\n' + INPUT, "toml: max_delay: 'x' is not a duration"),
        (TOP + INPUT + OUTPUT + 'max_delay = "1h"', "source[2].max_delay: the largest delay"),
        (TOP + INPUT + 'spool_size = "9MB"', "source[1].spool_size: spool_size needs spool"),
        (TOP + INPUT + 'spool = "site.toml"', "source[1].spool: "),
        (TOP + INPUT + 'source_ca = "site.toml"', "source[1].source_ca: "),
        (TOP + INPUT + 'input_format = "nothing"', "source[1].input_format: FFmpeg has no"),
        (TOP + INPUT + "threads = 1.5", "source[1].threads: it should be a whole number"),
        (TOP + INPUT + 'sound = "maybe"', "source[1].sound: it should be true or false"),
        (TOP + INPUT + "sound = true\nno_sound = true", "source[1].no_sound: it says the same"),
        (TOP + INPUT + 'ignore = ["2,2,2,2"]', "source[1].ignore: "),
        (TOP + INPUT + 'point = "x"', 'source[1].point: it is only for end = "output"'),
        (TOP + INPUT + 'variants = "all"', 'source[1].variants: it is only for end = "output"'),
        (TOP + INPUT + 'programmes = "all"', "source[1].channel: it does not go with programmes"),
        (TOP + INPUT + 'prefix = "x"', "source[1].prefix: it is only for a multiplex"),
        (TOP + MULTIPLEX.replace('"all"', "[1, 0]"), "source[1].programmes: '0' is not"),
        (TOP + MULTIPLEX + 'channels = { 1 = "A&E" }', "source[1].channels: 'A&E' is not a valid"),
        (TOP + OUTPUT + 'variants = "some"', 'source[1].variants: it should be "all"'),
        (TOP + OUTPUT + 'after = "output"', "source[1].after: after output makes a loop"),
        (TOP + INPUT.replace('"input"', '"in"'), 'source[1].end: it should be "input" or'),
        (TOP + INPUT.replace("news", "A&E"), "source[1].channel: 'A&E' is not a valid name"),
        (TOP + INPUT.replace(":5000", ""), "source[1].url: udp://127.0.0.1: give a port"),
        (TOP + INPUT.replace("udp://127.0.0.1:5000", "-"), "source[1].url: a site cannot read"),
        (TOP + INPUT * 2, "source[2].channel: source[1] is already the input of the channel"),
        (TOP + OUTPUT * 2, "source[2].point: source[1] is already the point 'output'"),
        (TOP.replace("http", "ftp") + INPUT, "toml: collector: 'ftp://127.0.0.1:8400' is not"),
        (TOP + f'token = "{SECRET} é"\n' + INPUT, "toml: token: the token must be"),
        (TOP + f'token = ["{SECRET}"]\n' + INPUT, "toml: token: it should be text"),
        (TOP + f'token_env = "{SECRET}"\n' + INPUT, "toml: token_env: the variable that it names"),
        (TOP + f"token = {SECRET}\n" + INPUT, "is not valid TOML: Invalid value (at line 2"),
        (TOP + f'proxy = "ftp://me:{SECRET}@host"\n' + INPUT, "toml: proxy: proxy must be"),
        (TOP + INPUT + f'input_option = "{SECRET}"', "source[1].input_option: input_option takes"),
        (TOP.replace("8400", f"8400?t={SECRET}") + INPUT, "collector: 'http://127.0.0.1:8400?***"),
        (TOP.replace("//", f"//me:{SECRET}@").replace("84", "x") + INPUT, "toml: collector: "),
        (TOP + INPUT.replace("udp://", f"gopher://me:{SECRET}@"), "source[1].url: gopher://***@"),
        (TOP + INPUT.replace("udp://", f"me:{SECRET}@"), "source[1].url: it has no scheme"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_mistake_is_refused_with_its_key_and_without_a_secret(read, text, message):
    with pytest.raises(UsageError) as refusal:
        read(text)
    assert message in str(refusal.value)
    assert SECRET not in str(refusal.value)


@pytest.mark.slow
def test_check_reads_the_file_and_opens_nothing(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(MULTIPLEX + OUTPUT.replace("5000", f"5002?passphrase={SECRET}"))
    assert_refused(run_farend("probe", "site", path, "--check"), "source[1].collector")
    result = run_farend("probe", "site", path, "--check", env={"FAREND_COLLECTOR": "127.0.0.1:1"})
    assert (result.returncode, result.stderr) == (0, "")
    assert "news/output" in result.stdout
    assert SECRET not in result.stdout
