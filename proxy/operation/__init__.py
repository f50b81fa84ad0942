"""Running a proxy: its commands, status, metrics and health."""
