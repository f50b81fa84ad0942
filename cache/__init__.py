"""The caches, and their placement on devices. No sockets."""
