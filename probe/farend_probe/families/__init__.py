"""What a probe measures, one family a module or folder. `registry` lists them."""
