"""From a key to its number: a hash table for the host, and radix trees for devices with their own memory."""
