"""Text and a frame in, arrays out. This is the only layer that imports patsy."""
