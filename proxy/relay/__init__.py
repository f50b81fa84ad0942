"""Client connections, each paired with its own connection to mongod."""
