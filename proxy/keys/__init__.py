"""Key-value caches: their definitions and commands."""
