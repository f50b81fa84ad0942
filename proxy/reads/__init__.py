"""Reads: a command becomes a request, the chooser gives it a plan, and the executor runs that."""
