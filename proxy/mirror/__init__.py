"""Cache definitions, and the work of keeping each cache equal to its collection."""
