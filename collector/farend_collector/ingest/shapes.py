"""Checking that features and cues have the sizes that their run's format gives them."""

from farend_shared.cue_layout import cue_bytes
from farend_shared.errors import ProtocolError
from farend_shared.messages import MAX_SLICE_FRAMES, Batch, OutputSlice, Run
from farend_shared.profiles import layer_sizes


def fits(layers: tuple[bytes, ...], source: Run, frames: int) -> bool:
    if source.format is None:
        return False
    expected = layer_sizes(source.format, source.region, frames)
    return tuple(map(len, layers)) == expected[: len(layers)]


def check_input(batch: Batch, run: Run) -> None:
    if run.format is None and (batch.cues or batch.source_slices):
        raise ProtocolError("slices came before their run's format")
    for cue in batch.cues:
        if any(len(data) != cue_bytes(layer, cue.frames) for layer, data in enumerate(cue.layers)):
            raise ProtocolError(f"the layers of cue {cue.index} have the wrong sizes")
    for source in batch.source_slices:
        if not fits(source.layers, run, source.frames):
            raise ProtocolError(f"the layers of slice {source.index} have the wrong sizes")


def check_output(output: OutputSlice, source: Run) -> None:
    """Its source slice may be yet to come, so the sizes for any number of frames will do."""
    usual = round(source.format.frame_rate) if source.format else 0
    counts = (usual, *range(MAX_SLICE_FRAMES + 1))
    if not any(fits(output.layers, source, frames) for frames in counts):
        raise ProtocolError(f"the layers of slice {output.index} have the wrong sizes")
