"""``hotfield advise``: a running proxy's ``cacheAdvise`` as a table, and acting on it."""

import json
from typing import Any

from pymongo.errors import OperationFailure
from rich.filesize import decimal
from rich.table import Table

from ..startup import StartupError
from ..upstream.deployment import summary
from .client import Client, ask
from .explain import REASONS
from .terminal import err, out, printable


def show_advice(client: Client, apply: bool, as_json: bool) -> None:
    advice = ask(client, "cacheAdvise")
    shapes, wanted = advice["shapes"], dict[tuple[str, str, str], dict[str, Any]]()
    for shape in shapes:
        if fix := shape["fix"]:
            known = wanted.setdefault((shape["ns"].partition(".")[0], *next(iter(fix.items()))), {})
            lists = {
                name: sorted({*known.get(name, ()), *fix[name]}) for name in ("fields", "attributes") if name in fix
            }
            known |= fix | lists
    if as_json:
        print(json.dumps(advice, indent=2))
    elif shapes:
        _show(shapes)
    else:
        out.print("No slow read has been forwarded, of the collections that this user may read.")
    if apply:
        _apply(client, [(database, fix) for (database, _, _), fix in wanted.items()])
    elif wanted and not as_json:
        out.print("hotfield advise --apply creates these caches.")


def _show(shapes: list[dict[str, Any]]) -> None:
    table = Table(caption="Memory and gain are estimates, the gain for reads that few documents match.")
    table.add_column("Query shape", overflow="fold")
    for heading in ("Reads", "Time spent", "Fields to cache", "Memory needed", "Expected gain"):
        table.add_column(heading, justify="left" if heading.startswith("Fields") else "right", overflow="fold")
    notes = dict[str, None]()
    for shape in shapes:
        fix, size, gain = shape["fix"], shape.get("bytes"), shape.get("gain")
        table.add_row(
            f"{printable(shape['ns'])} {shape['command']}\n{printable(shape['filter'])}",
            *(f"{shape['count']:,}", f"{shape['totalMillis'] / 1000:,.1f} s"),
            printable(_cached_by(fix)) if fix else f"none ({shape['reason']})",
            *("" if size is None else decimal(size), "" if gain is None else f"{gain:,.0f}x"),
        )
        if not fix and shape["reason"] in REASONS:
            notes[f"{shape['reason']}: {REASONS[shape['reason']]}"] = None
    out.print(table)
    for note in notes:
        out.print(note)


def _cached_by(fix: dict[str, Any]) -> str:
    graph = [f"a graph from {fix['from']} to {fix['to']}"] if "graphCreate" in fix else []
    return ", ".join([*graph, *fix.get("fields", fix.get("attributes", ()))])


def _apply(client: Client, wanted: list[tuple[str, dict[str, Any]]]) -> None:
    """One that fails does not hold up the others."""
    failures = 0
    for database, fix in wanted:
        name = printable(f"{_cached_by(fix)} in {database}.{fix.get('edges') or fix['cacheCreate']}")
        try:
            created = client[database].command(fix)
        except OperationFailure as error:
            err.print(f"Could not cache {name}: {printable(summary(error))}", style="red")
            failures += 1
        else:
            err.print(
                f"Cached {name}." + (f" The cache holds {decimal(created['bytes'])}." if "bytes" in created else "")
            )
    if failures:
        raise StartupError(f"{failures} of {len(wanted)} caches could not be created.")
