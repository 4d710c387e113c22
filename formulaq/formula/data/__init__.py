"""The frames and columns that users pass, and what is wrong with those that were misread."""
