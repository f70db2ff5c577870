"""Random channel models, one per file, the fading that they share, and estimation from pilots."""
