"""The shipped recipe's figures, with every clip scored by a fit that never saw its source."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.models.recordings import LAYER_COUNTS, Corpus
from benchmarks.models.shipped import ratings_of
from benchmarks.models.stability import describe
from farend.fitting.samples import Sample
from farend.fitting.validation import agreement, folds
from farend_collector.scoring.measurement import Measurement
from farend_collector.scoring.picture.model import Model
from farend_shared.families.quantisers import Values
from farend_shared.profiles import PROFILES

_TEN_K, _SIXTY_FOUR_K = 3, 5


@dataclass(frozen=True)
class HeldOut:
    corpus: Corpus
    videos: dict[int, list[Measurement]]
    """For each profile, in the order of the corpus."""
    pictures: dict[int, list[Measurement]]

    def scores(self, profile: int) -> Values:
        return np.array([measured.score for measured in self.videos[profile]])

    def with_viewers(self, profile: int) -> float:
        scores = [measured.score for measured in self.pictures[profile]]
        return -(agreement(scores, ratings_of(self.corpus.pictures)).spearman or 0)

    def with_ntia(self, profile: int) -> float:
        return -(agreement(self.scores(profile), ratings_of(self.corpus.videos)).pearson or 0)


def hold_out(corpus: Corpus, fit: Callable[[Corpus], Model]) -> HeldOut:
    """Lossless clips anchor the fits, but are too easy to count in the figures."""
    tested = Corpus([s for s in corpus.videos if not is_lossless(s)], corpus.pictures)
    sources = [sample.entry.source for sample in (*tested.videos, *tested.pictures)]
    models: dict[str, Model] = {}
    for _, unseen in folds(sources):
        held = {sources[number] for number in unseen}
        models |= dict.fromkeys(held, fit(corpus.without(held)))

    def scored(samples: Sequence[Sample]) -> dict[int, list[Measurement]]:
        return {
            profile: [_scored(s, models[s.entry.source], profile) for s in samples]
            for profile in LAYER_COUNTS
        }

    return HeldOut(tested, scored(tested.videos), scored(tested.pictures))


def is_lossless(sample: Sample) -> bool:
    return sample.psnr_db is not None and sample.psnr_db >= 100


def _scored(sample: Sample, model: Model, profile: int) -> Measurement:
    measured = sample.scored(model, profile)
    assert measured is not None
    return measured


def report(farend: HeldOut, wolf_pinson: HeldOut) -> str:
    """The tables of `docs/accuracy.md`."""
    rows: dict[str, Callable[[int], str]] = {
        "`score`, Spearman with viewers (pictures)": lambda r: f"{farend.with_viewers(r):.3f}",
        "`score`, Pearson with `ntia-general` (video)": lambda r: f"{farend.with_ntia(r):.3f}",
        "`wolf-pinson`, Spearman with viewers": lambda r: f"{wolf_pinson.with_viewers(r):.3f}",
        "`wolf-pinson`, Pearson with `ntia-general`": lambda r: f"{wolf_pinson.with_ntia(r):.3f}",
        "Clips with lost packets that raise `picture_damage`": lambda r: _damaged(farend, r, True),
        "Other clips that raise it": lambda r: _damaged(farend, r, False),
    }
    lines = [
        f"{len(farend.corpus.videos)} videos, {len(farend.corpus.pictures)} pictures\n",
        "| | " + " | ".join(PROFILES[profile - 1].name for profile in LAYER_COUNTS) + " |",
        "|---" * (1 + len(LAYER_COUNTS)) + "|",
        *(f"| {name} | " + " | ".join(map(row, LAYER_COUNTS)) + " |" for name, row in rows.items()),
    ]
    moves = np.ptp(
        [farend.scores(profile) for profile in LAYER_COUNTS if profile >= _TEN_K], axis=0
    )
    lines.append(describe(moves))
    lines.append("Mean score and VMAF at 64k, over the sources that went through every system:")
    return "\n".join([*lines, *_by_system(farend)])


def _by_system(held: HeldOut) -> list[str]:
    counts = Counter(sample.entry.source for sample in held.corpus.videos)
    groups = defaultdict(list)
    for sample, measured in zip(held.corpus.videos, held.videos[_SIXTY_FOUR_K], strict=True):
        if counts[sample.entry.source] == max(counts.values()):
            groups[sample.entry.system].append((measured.score, sample.entry.labels["vmaf"]))
    means = sorted(((*np.mean(both, 0), system) for system, both in groups.items()), reverse=True)
    return [f"  {score:5.1f} {vmaf:5.1f}  {system}" for score, vmaf, system in means]


def _damaged(held: HeldOut, profile: int, lossy: bool) -> str:
    clips = zip(held.corpus.videos, held.videos[profile], strict=True)
    flags = [m.damaged for sample, m in clips if ("loss" in (sample.entry.system or "")) == lossy]
    return f"{sum(flags)} of {len(flags)}"
