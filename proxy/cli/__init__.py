"""The ``hotfield`` command."""
