"""Random channel models, one per file."""
