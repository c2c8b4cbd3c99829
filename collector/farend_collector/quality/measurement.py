"""What comparing the two ends gives: for one second, or pooled over many."""

from pydantic import BaseModel, ConfigDict


class Result(BaseModel):
    """An immutable result that always serialises as strict JSON."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Parameters(Result):
    """Wolf & Pinson's five parameters. Each is 0 for an untouched picture and grows with harm."""

    spatial_loss: float
    spatial_temporal_gain: float
    chroma_gain: float
    chroma_loss: float
    temporal_gain: float


class Tiling(Result):
    """Melcher & Wolf's parameters."""

    p_hv1: float
    p_hv2: float
    p_hv2_prime: float
    p_hv4: float


class Estimates(Result):
    """What full-reference tools would have printed, each with one standard error."""

    vmaf: float | None = None
    psnr_db: float | None = None
    vmaf_error: float | None = None
    psnr_error_db: float | None = None


class SamplingErrors(Result):
    """The part of each estimate's standard error that averages away over time."""

    vmaf: float = 0.0
    psnr_db: float = 0.0


class Causes(Result):
    """The points that each cause costs. They add up to 100 less the score."""

    blur: float = 0.0
    blocking: float = 0.0
    noise: float = 0.0
    colour: float = 0.0
    local_damage: float = 0.0
    freezing: float = 0.0
    black: float = 0.0


class WorstRegion(Result):
    """The most damaged region: its edges as shares of the picture, and its damage from 0 to 1."""

    left: float
    top: float
    right: float
    bottom: float
    damage: float


class DamageMap(Result):
    """Damage from 0 to 100 over the measured area, row by row; at most 16 columns by 8 rows."""

    columns: int
    rows: int
    cells: list[int]


class Measurement(Result):
    """The quality of one second, or of several pooled. Null is unmeasured, never zero."""

    model: str
    profile: str | None = None
    score: float
    grade: str
    dmos: float
    causes: Causes
    estimates: Estimates = Estimates()
    parameters: Parameters | None = None
    tiling: Tiling | None = None
    worst_region: WorstRegion | None = None
    damage_map: DamageMap | None = None
    damaged: bool = False
    """Local damage plain enough to be a `picture_damage` event."""
    weight: float = 1.0
    """The seconds of picture behind it."""
    sampling_errors: SamplingErrors = SamplingErrors()
    partial_weights: dict[str, float] = {}
    """The seconds behind `estimates`, `parameters` or `tiling`, where fewer than `weight`."""

    def seconds_of(self, part: str) -> float:
        """The seconds behind `estimates`, `parameters` or `tiling`."""
        absent = self.estimates.vmaf is None if part == "estimates" else getattr(self, part) is None
        return 0.0 if absent else self.partial_weights.get(part, self.weight)
