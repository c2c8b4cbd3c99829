"""What probes and collectors agree on: messages, profiles, quantisers and units."""
