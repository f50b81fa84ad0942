"""Document caches: their commands, and their part in reads."""
