"""Frames to a `Design`: its columns and complete rows, and the same columns for new rows."""
