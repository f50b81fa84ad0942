"""BSON read and written as bytes, so that types, order and duplicate names survive."""
