"""Reads that a cache serves: find, count, distinct and aggregate."""
