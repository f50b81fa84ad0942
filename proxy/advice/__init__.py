"""What to cache for the slow reads: saying it, and with ``--auto-cache`` doing it."""
