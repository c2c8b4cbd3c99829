"""Alarms: their rules, their raising and clearing, their history and their delivery."""
