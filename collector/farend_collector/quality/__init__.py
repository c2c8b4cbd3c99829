"""From the two ends' features to a score: pure functions, and the models that weigh them."""

from farend_collector.quality.model import Model, load_model
from farend_collector.quality.pooling import pool
from farend_collector.quality.scoring import measure

__all__ = ["Model", "load_model", "measure", "pool"]
