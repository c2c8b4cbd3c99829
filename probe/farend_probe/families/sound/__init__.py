"""The sound families: metered at both ends, and paired and judged at the output."""
