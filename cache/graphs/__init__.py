"""The graph cache: edge collections as adjacency lists, and the queries on them."""
