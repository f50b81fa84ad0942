"""The key-value cache: keys, the rows that hold them, and values as ready BSON."""
