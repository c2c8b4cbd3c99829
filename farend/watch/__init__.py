"""`farend watch`: a collector's wall in a terminal."""
