"""Graphs as arrays, and traversals of them."""
