"""One loop, and one algorithm a file."""
