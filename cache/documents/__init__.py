"""The document cache: rows, and columns of field values in buckets."""
