"""The collector: it joins the probes' features, scores them and serves the results."""

from farend_collector.collector import Collector
from farend_collector.results import Report

__all__ = ["Collector", "Report"]
