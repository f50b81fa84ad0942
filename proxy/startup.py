"""The failure that ends the program with one line."""


class StartupError(Exception):
    """The message names the cause and says what to do."""
