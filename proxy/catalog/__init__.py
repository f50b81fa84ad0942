"""The caches of one proxy, of whatever kind: defining them, and sharing their mirrors."""
