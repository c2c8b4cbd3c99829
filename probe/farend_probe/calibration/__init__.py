"""Finding how an output relates to its source in time, space and level."""
