"""Graph caches: their definitions, their commands, and ``$graphLookup``."""
