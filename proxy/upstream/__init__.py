"""The mongod behind the proxy: someone else's, or an embedded one."""
