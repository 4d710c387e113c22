"""What a pickle holds: the schema of docs/storage.md, its migrations, and old import paths."""
