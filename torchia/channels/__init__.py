"""One channel model a file."""
