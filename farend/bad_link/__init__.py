"""A TCP relay that behaves like a thin, distant or unreliable link."""
