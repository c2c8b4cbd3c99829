"""A site: many sources from one file, in a few processes, over one connection."""
