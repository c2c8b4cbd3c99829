"""Fitting models to rated clips, and checking them on sources that the fit did not see."""
