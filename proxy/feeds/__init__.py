"""Feeds: how caches learn of writes, and when a cache is fresh enough to answer."""
