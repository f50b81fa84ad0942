"""Vertex programs, and the algorithms that run on devices in the same way."""
