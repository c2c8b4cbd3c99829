"""The random numbers that both ends share. They come from a hash, which no library can change."""

import hashlib
from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

SIGN_COUNT = 1 << 16
"""A run of signs starts anywhere in the first half of the table, and may be as long as a half."""


def uniform(count: int, *key: object) -> NDArray[np.float64]:
    """Numbers from 0 up to 1 that depend on `key` alone. A longer draw begins with a shorter."""
    return uniform_runs([(count, key)])


def uniform_runs(runs: Iterable[tuple[int, tuple[object, ...]]]) -> NDArray[np.float64]:
    """Several draws, each a count and a key, one after another."""
    digests = [hashlib.shake_128(repr(key).encode()).digest(4 * count) for count, key in runs]
    numbers: NDArray[np.float64] = np.frombuffer(b"".join(digests), "<u4") / 2.0**32
    return numbers


def sign_starts(count: int, *key: object) -> NDArray[np.int64]:
    """Places in the table of signs from which to read unrelated runs."""
    return as_sign_starts(uniform(count, *key))


def as_sign_starts(draws: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.ascontiguousarray(draws * (SIGN_COUNT // 2), np.int64)


@cache
def signs() -> NDArray[np.float32]:
    """The table of random ±1."""
    return np.where(uniform(SIGN_COUNT, "signs") < 0.5, -1, 1).astype(np.float32)
