"""Regular path queries: from an expression over labels to the pairs of vertices that it connects."""
