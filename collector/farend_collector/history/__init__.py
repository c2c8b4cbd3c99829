"""What was measured: writing it down, rolling it up, reading it back and letting it expire."""
