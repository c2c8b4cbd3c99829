"""The site file. Its keys are a single probe's options, and are checked by the same code."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, get_args

from farend.cli.probe_options import input_settings, output_settings
from farend.probing import Destination, ProbeSettings
from farend_probe.media.location import SourceKind, locate, redact
from farend_probe.media.tls import trust
from farend_shared.errors import FarendError, MediaError, UsageError
from farend_shared.names import MAX_NAME, check_name
from farend_shared.text import read_toml

MAX_PROBES = 1000
MAX_WORKERS = 256
MAX_PROGRAMME = 0xFFFF

Keys = dict[str, Any]

_ENDS = {"input": input_settings, "output": output_settings}
_OPTIONS = {end: signature(settings).parameters for end, settings in _ENDS.items()}
_OPPOSITES = {"no_sound": "sound", "no_pictures": "pictures"}
_SECRETS = ("url", "token", "proxy")
"""Each may come from the variable that its `_env` key names."""
_TYPES: dict[str, Any] = {
    _OPPOSITES.get(name, name): get_args(option.annotation)[0]
    for name, option in _OPTIONS["output"].items()
    if name != "location"
} | {"end": str, "url": str, "variants": str, "prefix": str, "programmes": None, "channels": None}
_SPELLINGS = {
    "input_options": "input_option",
    "program": "programme",
    "programs": "programmes",
    "sources": "source",
}
KEYS = (*_TYPES, *_OPPOSITES, *(f"{one}_env" for one in _SECRETS), "source", "workers")
_EXCLUDED_BY = {
    "programmes": ("channel", "title", "programme", "stream", "variants"),
    "variants": ("variant", "programme"),
}
_STAND_INS: Keys = {"collector": "https://localhost", "channel": "_"}
_LONGEST_PREFIX = MAX_NAME // 2


@dataclass(frozen=True, slots=True)
class SiteSource:
    """One `[[source]]`. Where it stands for many probes, `settings` lacks their names."""

    key: str
    settings: ProbeSettings
    is_file: bool
    programmes: frozenset[int] | None = None
    """Of a multiplex; empty for all."""
    channels: Mapping[int, str] = field(default_factory=dict)
    is_ladder: bool = False
    prefix: str = ""
    """For the names of a multiplex's channels, or of a ladder's points."""

    def summary(self) -> str:
        settings = self.settings
        channel = settings.channel
        if self.programmes is not None:
            numbers = ", ".join(map(str, sorted(self.programmes)))
            channel = f"(programmes {numbers})" if numbers else "(each programme)"
        point = "(each rung)" if self.is_ladder else settings.point
        what = f"output {channel}/{point}" if point else f"input {channel}"
        return f"{self.key}: {what} from {redact(settings.location)}"


@dataclass(frozen=True, slots=True)
class Site:
    sources: tuple[SiteSource, ...]
    workers: int | None


def read_site(path: Path, overrides: Mapping[str, Any], *, must_exist: bool = False) -> Site:
    """`overrides` replace keys at the top of the file. `must_exist` is said of sources' files."""
    document = read_toml(path)
    try:
        return _site(document, path.absolute().parent, overrides, must_exist)
    except _KeyedError as error:
        raise UsageError(f"{path}: {error}") from None


class _KeyedError(Exception):
    def __init__(self, key: str, cause: object) -> None:
        # Messages are written for the command line, where `--spool-size` is what `spool_size` is.
        words = re.sub(r"(?<!\S)--([a-z-]+)", lambda flag: _spelled(flag[1]), str(cause))
        super().__init__(f"{key}: {words}")


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except FarendError as error:
        raise _KeyedError(key, error) from None


def _site(document: Keys, folder: Path, overrides: Mapping[str, Any], must_exist: bool) -> Site:
    top = _respelled(document, "")
    tables, workers = top.pop("source", []), top.pop("workers", None)
    if workers is not None and not (type(workers) is int and 1 <= workers <= MAX_WORKERS):
        raise _KeyedError("workers", f"it should be a number from 1 to {MAX_WORKERS}")
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise _KeyedError("source", "write each one under [[source]], in double brackets")
    top = _typed(top, "", folder) | dict(overrides)
    _check_each(top)
    if not 1 <= len(tables) <= MAX_PROBES:
        raise _KeyedError("source", f"a site has 1 to {MAX_PROBES} of them, each under [[source]]")
    sources = []
    for number, table in enumerate(tables, 1):
        key = f"source[{number}]"
        own = _typed(_respelled(table, f"{key}."), f"{key}.", folder)
        sources.append(_SourceReader(key, top, own).read(folder, must_exist))
    _check_together(sources)
    return Site(tuple(sources), workers)


def _spelled(key: str) -> str:
    key = key.strip().lower().replace("-", "_")
    return _SPELLINGS.get(key, key)


def _respelled(table: Keys, place: str) -> Keys:
    keys: Keys = {}
    for written, value in table.items():
        if (key := _spelled(written)) in keys:
            raise _KeyedError(place + _shown(key), "it is given twice")
        keys[key] = value
    return keys


def _shown(key: str) -> str:
    return key if re.fullmatch(r"\w{1,40}", key) else repr(key[:40])


def _typed(table: Keys, place: str, folder: Path) -> Keys:
    """The values as the options' functions take them. An empty one is None, for the default."""
    typed: Keys = {}
    for written, value in table.items():
        with _blaming(place + _shown(written)):
            key = written
            if key in _OPPOSITES:
                key, value = _OPPOSITES[key], not _switch(value)
            elif key.endswith("_env") and key.removesuffix("_env") in _SECRETS:
                key, value = key.removesuffix("_env"), _variable(_text(value))
            if key not in _TYPES:
                raise UsageError(_unknown(key, in_source=bool(place)))
            if key in typed:
                raise UsageError(f"it says the same as another key: give {key} once")
            typed[key] = None if value in ("", []) else _converted(key, value, folder)
    return typed


def _unknown(key: str, *, in_source: bool) -> str:
    if key == "workers" and in_source:
        return "it belongs at the top of the file, above the first [[source]]"
    close = get_close_matches(key, [one for one in KEYS if one != key], n=1)
    return f"unknown key; did you mean {close[0]}?" if close else "unknown key"


def _converted(key: str, value: object, folder: Path) -> object:
    kind = _TYPES[key]
    if key == "programmes":
        return _programmes(value)
    if key == "channels":
        return _channels(value)
    if kind is bool:
        return _switch(value)
    if kind is int:
        if not re.fullmatch(r"-?[0-9]{1,9}", text := _text(value)):
            raise UsageError("it should be a whole number")
        return int(text)
    if Path in get_args(kind):
        return _path(_text(value), folder)
    if list[str] in get_args(kind):
        return _repeated(value)
    return _joined(value) if key == "detectors" else _text(value)


def _text(value: object) -> str:
    """The value is never repeated in a message, since it may be a secret."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise UsageError("it should be text, in quotes")
    if "\0" in (text := str(value).strip()):
        raise UsageError("it holds a null character")
    return text


def _joined(value: object) -> str:
    return ",".join(map(_text, value)) if isinstance(value, list) else _text(value)


def _repeated(value: object) -> list[str]:
    if isinstance(value, dict):
        texts = (_text(int(one) if isinstance(one, bool) else one) for one in value.values())
        return [f"{name}={text}" for name, text in zip(value, texts, strict=True)]
    if isinstance(value, list) and not all(isinstance(one, int | float) for one in value):
        return [_joined(one) for one in value]
    return [_joined(value)]


def _switch(value: object) -> bool:
    words = {"true": True, "yes": True, "on": True, "1": True}
    words |= {"false": False, "no": False, "off": False, "0": False}
    if (switch := words.get(str(value).strip().lower())) is None:
        raise UsageError("it should be true or false")
    return switch


def _variable(name: str) -> str:
    if not (value := os.environ.get(name, "")):
        # What is not written as variables are may be the secret itself, under the wrong key.
        named = name if re.fullmatch(r"[A-Z][A-Z0-9_]{0,63}", name) else "that it names"
        raise UsageError(f"the variable {named} is not set")
    return value


def _path(text: str, folder: Path) -> Path:
    return folder / (Path(text).expanduser() if text.startswith("~/") else text)


def _programme(value: object) -> int:
    found = re.fullmatch(r"(0x[0-9a-f]{1,4})|([0-9]{1,5})", str(value).strip().lower())
    number = 0 if found is None else int(found[0], 16 if found[1] else 10)
    if not 1 <= number <= MAX_PROGRAMME:
        raise UsageError(f"{str(value)[:20]!r} is not a programme's number, 1 to {MAX_PROGRAMME}")
    return number


def _programmes(value: object) -> frozenset[int]:
    if isinstance(value, list):
        return frozenset(map(_programme, value))
    if str(value).strip().lower() != "all":
        raise UsageError('it should be "all", or a list of numbers like [101, 102]')
    return frozenset()


def _channels(value: object) -> dict[int, str]:
    if not isinstance(value, dict):
        raise UsageError('it should be names by programme, like { 101 = "news" }')
    names = {_programme(number): check_name(_text(name)) for number, name in value.items()}
    if len(set(names.values())) < len(value):
        raise UsageError("it gives a name or a programme twice")
    return names


class _SourceReader:
    def __init__(self, key: str, top: Keys, own: Keys) -> None:
        self._key, self._own = key, own
        self._keys = {name: value for name, value in (top | own).items() if value is not None}

    def read(self, folder: Path, must_exist: bool) -> SiteSource:
        keys = self._keys
        end = str(self._required("end")).lower()
        if end not in _ENDS:
            raise self._mistake("end", 'it should be "input" or "output"')
        self._leave_out_what_does_not_apply(end)
        is_multiplex, is_ladder = "programmes" in keys, "variants" in keys
        if is_ladder and keys["variants"].lower() != "all":
            raise self._mistake("variants", 'it should be "all"; for one rung, give variant')
        for key in ("url", "collector", *(() if is_multiplex else ("channel",))):
            self._required(key)
        prefix = self._prefix("point" if is_ladder else "prefix")
        given = keys | {"location": self._location(folder)}
        given |= {"channel": "_"} if is_multiplex else {"point": "_"} if is_ladder else {}
        settings = self._settings(end, given)
        with _blaming(self._place("url")):
            is_file = _is_file(settings, must_exist)
        return SiteSource(
            self._key,
            settings,
            is_file,
            keys.get("programmes"),
            keys.get("channels", {}),
            is_ladder,
            prefix,
        )

    def _place(self, key: str) -> str:
        is_inherited = key in self._keys and key not in self._own
        return key if is_inherited else f"{self._key}.{key}"

    def _mistake(self, key: str, cause: object) -> _KeyedError:
        return _KeyedError(self._place(key), cause)

    def _required(self, key: str) -> object:
        if key not in self._keys:
            raise self._mistake(key, "this key is required, here or at the top of the file")
        return self._keys[key]

    def _leave_out_what_does_not_apply(self, end: str) -> None:
        """It is a mistake in the source itself, but the top of the file speaks to other sources."""

        def leave_out(key: str, cause: str) -> None:
            if key in self._keys and key in self._own:
                raise self._mistake(key, cause)
            self._keys.pop(key, None)

        if end == "input":
            for key in (*(_OPTIONS["output"].keys() - _OPTIONS["input"].keys()), "variants"):
                leave_out(key, 'it is only for end = "output"')
        for many, singles in _EXCLUDED_BY.items():
            for key in singles:
                if many in self._keys:
                    is_narrowed = key in self._own and key not in ("channel", "title")
                    loser = many if is_narrowed and many not in self._own else key
                    hint = "; see channels and prefix" if key == "channel" else ""
                    leave_out(loser, f"it does not go with {many}{hint}")
        if "programmes" not in self._keys:
            for key in ("channels", "prefix"):
                leave_out(key, "it is only for a multiplex, which has programmes")

    def _prefix(self, key: str) -> str:
        if key not in self._keys:
            return ""
        with _blaming(self._place(key)):
            if len(prefix := check_name(self._keys[key])) > _LONGEST_PREFIX:
                raise UsageError(f"it begins other names, so it may have {_LONGEST_PREFIX} letters")
        return prefix

    def _location(self, folder: Path) -> str:
        url: str = self._keys["url"]
        if url == "-" or url.startswith(("pipe:", "/dev/stdin")):
            raise self._mistake("url", "a site cannot read standard input; give it a named pipe")
        if "://" in url:
            return url
        if re.match(r"[^/\\]*:[^/\\]*@|[^?]*\?[^=/]*=", url) and not os.path.lexists(folder / url):
            # As a path it would be shown whole, with its password.
            raise self._mistake("url", "it has no scheme, such as https://")
        is_device = "input_format" in self._keys and not os.path.lexists(folder / url)
        return url if is_device and "%" not in url else str(_path(url, folder))

    def _settings(self, end: str, given: Keys) -> ProbeSettings:
        """If they are refused, the key at fault is the first without which that is not so."""
        try:
            return _settings(end, given)
        except FarendError as error:
            cause = str(error)
        for key in sorted(self._keys, key=lambda key: (key in _STAND_INS, key not in self._own)):
            try:
                _settings(end, _STAND_INS | {name: given[name] for name in given.keys() - {key}})
            except FarendError as error:
                if str(error) == cause:
                    continue
            raise self._mistake(key, cause)
        raise _KeyedError(self._key, cause)


def _check_each(top: Keys) -> None:
    """A mistake at the top is refused even if no source takes that key yet."""
    others = _STAND_INS | {"location": "udp://localhost:1", "point": "_", "spool": Path()}
    for key, value in top.items():
        if key in _OPTIONS["output"] and value is not None:
            with _blaming(key):
                _settings("output", others | {key: value})


def _settings(end: str, given: Keys) -> ProbeSettings:
    values = {
        name: given.get(name, option.default if option.default is not Parameter.empty else None)
        for name, option in _OPTIONS[end].items()
    }
    values |= {name: not given.get(opposite, True) for name, opposite in _OPPOSITES.items()}
    leaves_it_to_ffmpeg = any("tls_verify=" in one for one in given.get("input_option", ()))
    values["verify_tls"] = given.get("verify_tls", not leaves_it_to_ffmpeg)
    settings = _ENDS[end](**values)
    _check_destination(settings.uplink.destination)
    if settings.reading.ca is not None:
        trust(settings.reading)
    if (spool := settings.uplink.spool) and spool.is_file():
        raise UsageError(f"{spool} is a file, not a folder")
    with suppress(MediaError):  # Only for `input_format`: the url is blamed for its own mistakes.
        locate(os.devnull, settings.reading)
    return settings


@lru_cache(maxsize=MAX_PROBES)
def _check_destination(destination: Destination) -> None:
    destination.connect(0).close()


def _is_file(settings: ProbeSettings, must_exist: bool) -> bool:
    try:
        return locate(settings.location, settings.reading).kind is SourceKind.FILE
    except MediaError:
        if must_exist:
            raise
        return True


def _check_together(sources: list[SiteSource]) -> None:
    owners: dict[tuple[str, str, str], str] = {}
    for source in sources:
        settings = source.settings
        if source.programmes is not None or source.is_ladder:
            continue
        if (owner := owners.setdefault(settings.identity, source.key)) != source.key:
            what = "the input" if settings.point is None else f"the point {settings.point!r}"
            raise _KeyedError(
                f"{source.key}.{'channel' if settings.point is None else 'point'}",
                f"{owner} is already {what} of the channel {settings.channel!r}",
            )
