"""The cost of counting transport packets, and a fuzz run of the parser."""
