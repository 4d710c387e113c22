"""The gap between two groups, split into composition and structure."""
