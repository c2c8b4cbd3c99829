"""What was measured: writing it down, rolling it up and letting it expire."""
