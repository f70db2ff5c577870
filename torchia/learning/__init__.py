"""The trainable parts of unfolded networks."""
