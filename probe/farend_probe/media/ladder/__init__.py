"""HLS and DASH: their manifests, the choice of one rung, and the client that follows it."""
