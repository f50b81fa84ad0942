"""MongoDB's wire format. Bytes in, messages out, no sockets."""
