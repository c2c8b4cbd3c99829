"""Tools for the bench: test pictures, encoders, fitting and full-reference models."""
