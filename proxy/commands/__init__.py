"""The proxy's own commands, and the rights that they need."""
