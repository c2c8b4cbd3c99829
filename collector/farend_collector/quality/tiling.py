"""Melcher & Wolf's tiling parameters (T1A1.5/95-104), from the two ends' edge energies."""

from farend_collector.quality.measurement import Tiling

_EPSILON = 0.5


def axis_ratio(g_hv: float, g_hv_prime: float) -> float:
    """The paper's R: edge energy on the axes over edge energy off them."""
    return (g_hv + _EPSILON) / (g_hv_prime + _EPSILON)


def tiling_parameters(source: tuple[float, float], output: tuple[float, float]) -> Tiling:
    """Compare two (g_hv, g_hv′) pairs, each of one frame or the mean of the same frames.

    The paper divides by the source's features, which are 0 for a plain picture. Here its ε is
    also the least divisor, which changes nothing for a picture with edges.
    """
    source_ratio = axis_ratio(*source)
    p_hv2, p_hv2_prime = ((s - d) / max(s, _EPSILON) for s, d in zip(source, output, strict=True))
    return Tiling(
        p_hv1=(source_ratio - axis_ratio(*output)) / source_ratio,
        p_hv2=p_hv2,
        p_hv2_prime=p_hv2_prime,
        p_hv4=p_hv2_prime - p_hv2,
    )
