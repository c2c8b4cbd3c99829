"""Telling other systems that an alarm was raised or cleared."""
