"""PageRank: the matrix, the order of its rows, and the iteration."""
