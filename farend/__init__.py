"""Farend: an in-service video quality monitor."""
