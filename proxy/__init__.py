"""Sockets, the wire format, routing, commands, the feed from mongod and the command line."""
