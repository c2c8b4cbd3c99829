"""`farend demo`: a whole chain on one machine, and a short story of things going wrong in it."""
