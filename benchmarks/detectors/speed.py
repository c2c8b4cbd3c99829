"""Each measure's cost beside decoding H.264: `python -m benchmarks.detectors.speed`."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.detectors.material import corpus_folder, pictures, print_table, read_frames
from farend.lab.dct_vqm import DctVqm
from farend.lab.encode import write_clip
from farend.lab.ntia_general import NtiaGeneral
from farend.lab.pair_models import planes_of
from farend_probe.families.detectors.extractor import Detectors
from farend_probe.families.picture.tiling import edge_energy
from farend_probe.picture import Picture

_CLIPS = {"SD": "soccer_576i_derived.mp4", "1080p": "bunny_1080p30.mp4"}
_FRAMES = 60


def _cost_ms(measure: Callable[[Picture], object], clip: Sequence[Picture]) -> float:
    for picture in clip[:2]:
        measure(picture)
    start_s = time.process_time()
    for picture in clip:
        measure(picture)
    return 1000 * (time.process_time() - start_s) / len(clip)


def _costs_ms(path: Path) -> dict[str, float]:
    with TemporaryDirectory() as folder:
        # Without B-pictures, MCEA has work to do on every frame.
        coded = Path(folder) / "clip.mkv"
        write_clip(coded, read_frames(path, _FRAMES), crf=23, options={"bf": "0"})
        start_s = time.process_time()
        count = sum(1 for _ in pictures(coded))
        decoding_ms = 1000 * (time.process_time() - start_s) / count
        clip = list(pictures(coded))
    ntia, vqm = NtiaGeneral(clip[0].format), DctVqm(clip[0].format.frame_rate)
    measures: dict[str, Callable[[Picture], object]] = {
        "Tiling, sampled": lambda picture: edge_energy(picture.y),
        "Tiling, exact": lambda picture: edge_energy(picture.y, pixels=None),
        "Flats": Detectors(["flats"]).measure,
        "MCEA": Detectors(["mcea"]).measure,
        "`dct-vqm`": lambda picture: vqm.measure(picture.y, picture.y),
        "`ntia-general`": lambda picture: ntia.add(planes_of(picture), planes_of(picture)),
    }
    return {"Decoding": decoding_ms} | {name: _cost_ms(run, clip) for name, run in measures.items()}


def main() -> None:
    columns = [_costs_ms(corpus_folder() / "footage" / name) for name in _CLIPS.values()]
    print_table(
        "CPU milliseconds a frame (as a multiple of decoding)",
        ["", *_CLIPS],
        (
            [name, *(f"{ms[name]:.2f} ({ms[name] / ms['Decoding']:.2f}×)" for ms in columns)]
            for name in columns[0]
        ),
    )


if __name__ == "__main__":
    main()
