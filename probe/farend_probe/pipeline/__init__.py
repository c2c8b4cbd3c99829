"""The two probes' loops: pictures in, seconds out."""
