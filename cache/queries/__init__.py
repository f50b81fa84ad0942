"""Queries on a document cache: filters as clauses, their costs, and the rows, order and groups that they give."""
