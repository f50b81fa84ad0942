"""The kinds of plan by which a document cache serves a read."""
