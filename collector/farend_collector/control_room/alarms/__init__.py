"""Alarms: their rules, the timing of raising and clearing, and their history."""
