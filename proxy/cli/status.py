"""``hotfield status``: a running proxy's ``cacheStatus``, as tables or JSON."""

import json
from typing import Any

from rich.filesize import decimal
from rich.table import Table

from .client import Client, ask
from .terminal import out, printable

_SHOWN_DECISIONS = 5


def show_status(client: Client, as_json: bool) -> None:
    status = ask(client, "cacheStatus")
    if as_json:
        print(json.dumps(status, indent=2, default=str))
        return
    caches = Table("Cache", "Fields", "State", "Documents", "Size", "Lag", "Served", "Hit rate")
    notes = [f"No cache can answer: {status['problem']}."] if "problem" in status else []
    notes += [] if status.get("serving", True) else ["Every read is forwarded, until {cacheServe: true}."]
    for cache in status["caches"]:
        finds = cache["served"] + cache["forwarded"]
        caches.add_row(
            *map(printable, (cache["ns"], _fields(cache), cache["state"])),
            *(f"{cache['documents']:,}", decimal(cache["bytes"]), f"{cache['lagMillis']:,} ms", f"{cache['served']:,}"),
            f"{cache['served'] / finds:.0%}" if finds else "",
        )
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in cache["forwardedBy"].items())
        notes += [f"{cache['ns']} forwarded: {reasons}"] if reasons else []
        notes += [f"{cache['ns']}: {cache['problem']}"] if "problem" in cache else []
        notes += [f"{cache['ns']} failed verification {cache['mismatches']:,} times"] if cache["mismatches"] else []
    for column in caches.columns[:2]:
        column.overflow = "fold"
    devices = Table("Device", "Buckets", "Size")
    for device in status["devices"]:
        devices.add_row(device["name"], f"{device['buckets']:,}", decimal(device["bytes"]))
    if status["caches"]:
        out.print(caches)
    for kind, title, counts in (
        ("graphs", "Graph", "vertices edges skipped"),
        ("kv", "Key-value", "keys duplicates skipped"),
    ):
        if status[kind]:
            out.print(_table(status[kind], title, counts.split()))
        notes += [f"{cache['ns']}: {cache['problem']}" for cache in status[kind] if "problem" in cache]
    if not (status["caches"] or status["graphs"] or status["kv"]):
        out.print("No caches that this user may read. cacheCreate makes one.")
    if (reads := status.get("reads")) and reads["served"]:
        served = f"{reads['servedShare']:.0%} of {reads['served'] + reads['forwarded']:,} reads were served"
        notes.append(f"{served}, which saved mongod about {reads['savedMillis'] / 1000:,.1f} s.")
    for one in status.get("autoCache", {}).get("decisions", [])[-_SHOWN_DECISIONS:]:
        notes.append(f"--auto-cache: {one['action']} {', '.join(one['fields'])} in {one['ns']}, since {one['reason']}.")
    for note in notes:
        out.print(printable(note))
    out.print(devices)


def _fields(cache: dict[str, Any]) -> str:
    return ", ".join(f"{name} (auto)" if name in cache.get("autoFields", ()) else name for name in cache["fields"])


def _table(caches: list[dict[str, Any]], title: str, counts: list[str]) -> Table:
    table = Table(title, "State", *map(str.capitalize, counts), "Size", "Lag", "Served")
    for cache in caches:
        rest = (decimal(cache["bytes"]), f"{cache['lagMillis']:,} ms", f"{cache['served']:,}")
        table.add_row(printable(cache["ns"]), cache["state"], *(f"{cache[name]:,}" for name in counts), *rest)
    table.columns[0].overflow = "fold"
    return table
