"""The raw packets of an MPEG transport stream (ISO 13818-1), checked as ETSI TR 101 290 asks."""
