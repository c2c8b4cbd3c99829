"""What the input says of each second so that an output can find it: signatures and landmarks."""
