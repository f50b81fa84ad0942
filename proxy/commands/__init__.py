"""The commands that the proxy answers or rewrites."""
