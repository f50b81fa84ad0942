"""Writing to the terminal. Names and messages may come from users, so they are never read as markup."""

import sys
from typing import NoReturn

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def printable(text: str) -> str:
    """With line breaks and terminal controls written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def fail(message: str) -> NoReturn:
    err.print(f"hotfield: {printable(message)}", style="red")
    sys.exit(1)


def progress_bar() -> Progress:
    label = TextColumn("{task.description}", markup=False)
    return Progress(label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), console=err, transient=True,
                    disable=not err.is_terminal)  # fmt: skip
