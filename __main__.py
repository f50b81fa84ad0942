"""``python -m hotfield``."""

from .proxy.cli.main import main

main()
