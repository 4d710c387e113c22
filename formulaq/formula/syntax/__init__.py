"""Text to a `Formula`: its parts by role, and each variable as a syntax tree."""
