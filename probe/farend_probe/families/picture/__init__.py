"""The picture family: what is measured of each picture, and how a second becomes layers."""
