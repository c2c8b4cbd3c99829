"""How the shipped scores' weights are fitted."""

from collections.abc import Sequence
from dataclasses import replace

from benchmarks.models.recordings import FINEST_PROFILE, Corpus
from farend.fitting import score_fit
from farend.fitting.samples import Sample, rated
from farend_collector.results import Parameters
from farend_collector.scoring.picture import terms
from farend_collector.scoring.picture.model import Model, ScoreWeights

_SCORE_PROFILES = (3, FINEST_PROFILE)
"""One set of weights serves every profile. Fitting at 10k too steers it away from noisy terms."""
_CELLS = {1: 1, 3: 8, 4: 32, 5: 128, 6: 512}
_POINTS_PER_NTIA = 85
"""NTIA's 1, its usual worst, is 15 points: the scale keeps room below for freezes and black."""
_PICTURE_IMPORTANCE = 1.5
_PRIOR_CLIPS = 0.1
_CONCEALMENT, _POOLING_EXPONENT = 6.0, 3.0
"""From rated calls and stalls: see `benchmarks.ratings` and `benchmarks.motion_costs`."""
_LEAST_WEIGHTS = {
    # NTIA's model is mild on lost packets, and viewers are not.
    "local_error": 0.12,
    # No clip of the corpus is too bright or too dark.
    "brightness_error": 0.009,
    # Where other terms explain the same clips, a fit leaves these at 0. Each still has to cost.
    "overall_spatial_loss": 0.02,
    "overall_spatial_temporal_gain": 0.02,
    "overall_chroma_gain": 0.05,
    "overall_chroma_loss": 0.05,
    "overall_temporal_gain": 0.02,
    "tiling": 0.02,
}


def fit_farend(corpus: Corpus) -> Model:
    names = [name for name in terms.IMPAIRMENTS if name not in Parameters.model_fields]
    names.remove("concealment")
    weights = _fit_score(corpus, names, _SCORE_PROFILES) | {"concealment": _CONCEALMENT}
    return Model(
        name="farend",
        description="Patches, tiling and the five parameters. See docs/accuracy.md.",
        score=[ScoreWeights(least=1, weights=weights)],
        pooling_exponent=_POOLING_EXPONENT,
    )


def fit_wolf_pinson(corpus: Corpus) -> Model:
    names = list(Parameters.model_fields)
    return Model(
        name="wolf-pinson",
        description="The five parameters of Wolf & Pinson (1998) alone, with our own weights.",
        weights_follow="cells",
        score=[
            ScoreWeights(least=cells, weights=_fit_score(corpus, names, [profile]))
            for profile, cells in _CELLS.items()
        ],
    )


def ratings_of(samples: Sequence[Sample]) -> list[float]:
    return [sample.entry.rating or 0.0 for sample in samples]


def _fit_score(corpus: Corpus, names: list[str], profiles: Sequence[int]) -> dict[str, float]:
    targets = [100 - _POINTS_PER_NTIA * ntia for ntia in ratings_of(corpus.videos)]
    sets = []
    for profile in profiles:
        videos = rated(corpus.videos, targets, names, profile)
        pictures = rated(corpus.pictures, ratings_of(corpus.pictures), names, profile)
        sets += [replace(videos, in_points=True), replace(pictures, importance=_PICTURE_IMPORTANCE)]
    least = {
        name: _LEAST_WEIGHTS.get(name, _LEAST_WEIGHTS.get(f"overall_{name}", 0)) for name in names
    }
    return score_fit.fit_weights(
        sets, dict.fromkeys(names, 0.0), prior_clips=_PRIOR_CLIPS, least=least
    )
