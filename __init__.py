"""Hotfield: a MongoDB proxy that serves $regex and equality finds from CPU or GPU memory."""

__version__ = "0.1.0"
