"""Pictures that are shown a few places out of their turn.

They are found before the Viterbi search, which only moves forward, and put back in order for it.
"""

import numpy as np
from numpy.typing import NDArray

from farend_probe.alignment.history import Indices
from farend_probe.alignment.viterbi import QUIET
from farend_probe.fingerprint.reduction import Floats

_REACH = 4
"""Frames either way. Decoders that show pictures in coding order miss by no more than this."""
_OFFSETS = np.arange(-_REACH, _REACH + 1)
_ADVANTAGE = 8.0
"""How many times smaller the squared misfit must be at another frame. Coding and lost packets
reach about 3 with ten components; fewer agree by chance, so they must do that much better."""
_ADVANTAGE_AMID = 2.0
"""Near two pictures that are surely displaced, so much is enough."""
_USUAL_COMPONENTS = 10
"""Those of the 10k profile."""


def displacements(signatures: Floats, source: Floats, due: Indices) -> Indices:
    """For each picture, how many frames after the one that is due it really shows; usually 0."""
    none = np.zeros(len(due), np.int64)
    components = signatures.shape[1]
    # A change of order leaves sums alone, so the mean difference is the chain's coding error.
    errors = signatures - source[due]
    corrected = signatures - _local_mean(errors)
    in_turn = np.square(corrected - source[due]).mean(axis=1)
    advantage = _ADVANTAGE * max(1.0, _USUAL_COMPONENTS / components)
    if not (in_turn > advantage * QUIET**2 / 4).any():
        return none
    candidates = source[(due[:, None] + _OFFSETS).clip(0, len(source) - 1)]
    # Where the delay is itself a frame out, that mean holds a frame's motion, and none is better.
    starts = (_misfits(signatures, start, candidates) for start in (corrected, signatures))
    misfits = min(starts, key=lambda one: float(np.log(one.min(axis=1)).sum()))
    best = misfits.argmin(axis=1)
    displaced = misfits[:, _REACH] > advantage * misfits.min(axis=1)
    shown = (due + np.where(displaced, _OFFSETS[best], 0)).clip(0, len(source) - 1)
    if not (inverted := _inverted(shown, due, misfits, displaced)).any():
        return none
    amid = np.convolve(inverted, np.ones(4 * _REACH + 1))[2 * _REACH :][: len(due)] > 1
    inverted |= amid & (misfits[:, _REACH] > _ADVANTAGE_AMID * misfits.min(axis=1))
    if np.count_nonzero(inverted) < 2:  # An exchange takes two. One alone can fit by chance.
        return none
    return np.where(inverted, (due + _OFFSETS[best]).clip(0, len(source) - 1) - due, none)


def in_order(signatures: Floats, source: Floats, due: Indices, offsets: Indices) -> Floats:
    """The signatures as they would be if each picture had come in its turn."""
    if not offsets.any():
        return signatures
    return np.asarray(signatures + source[due] - source[due + offsets])


def _misfits(signatures: Floats, corrected: Floats, candidates: Floats) -> Floats:
    """Picture by offset, less the coding error that the nearest candidates leave."""
    nearest = np.square(corrected[:, None] - candidates).sum(axis=2).argmin(axis=1)
    corrected = signatures - _local_mean(signatures - candidates[np.arange(len(nearest)), nearest])
    return np.asarray(np.square(corrected[:, None] - candidates).mean(axis=2) + QUIET**2 / 4)


def _local_mean(values: Floats) -> Floats:
    places = np.arange(len(values))
    low, high = np.maximum(places - _REACH, 0), np.minimum(places + _REACH, len(values))
    totals = np.vstack([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
    return np.asarray((totals[high] - totals[low]) / (high - low)[:, None], np.float32)


def _inverted(
    shown: Indices, due: Indices, misfits: Floats, displaced: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Which displaced pictures have changed places with a neighbour.

    A drop, a repeat or a new delay displaces pictures too, but leaves them in order.
    """
    inverted = np.zeros(len(shown), np.bool_)
    for n in np.flatnonzero(displaced).tolist():
        near = np.arange(max(n - _REACH, 0), min(n + _REACH + 1, len(shown)))
        crossed = near[(shown[near] - shown[n]) * (near - n) < 0]
        fitting = misfits[crossed, shown[crossed] - due[crossed] + _REACH]
        # The neighbour must plainly not be this same picture, as it may be in a still.
        instead = misfits[crossed, (shown[n] - due[crossed] + _REACH).clip(0, 2 * _REACH)]
        plain = fitting * _ADVANTAGE < np.minimum(instead, misfits[n, _REACH])
        once = np.count_nonzero(shown[near] == shown[n]) == 1
        inverted[n] = once and bool(plain.any())
    return inverted
