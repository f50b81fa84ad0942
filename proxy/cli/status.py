"""``hotfield status``: a running proxy's ``cacheStatus``, as tables or JSON."""

import json
from typing import Any

from pymongo import MongoClient
from pymongo.errors import ConfigurationError, OperationFailure, PyMongoError
from rich.filesize import decimal
from rich.table import Table

from ..startup import StartupError
from ..upstream.deployment import summary
from .terminal import out, printable

_COMMAND_NOT_FOUND = 59


def show_status(uri: str, as_json: bool) -> None:
    status = _fetch(uri)
    if as_json:
        print(json.dumps(status, indent=2))
        return
    caches = Table("Cache", "Fields", "State", "Documents", "Size", "Lag", "Served", "Hit rate")
    notes = [f"No cache can answer: {status['problem']}."] if "problem" in status else []
    notes += [] if status.get("serving", True) else ["Every read is forwarded, until {cacheServe: true}."]
    for cache in status["caches"]:
        finds = cache["served"] + cache["forwarded"]
        caches.add_row(
            *map(printable, (cache["ns"], ", ".join(cache["fields"]), cache["state"])),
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
    for note in notes:
        out.print(printable(note))
    out.print(devices)


def _table(caches: list[dict[str, Any]], title: str, counts: list[str]) -> Table:
    table = Table(title, "State", *map(str.capitalize, counts), "Size", "Lag", "Served")
    for cache in caches:
        rest = (decimal(cache["bytes"]), f"{cache['lagMillis']:,} ms", f"{cache['served']:,}")
        table.add_row(printable(cache["ns"]), cache["state"], *(f"{cache[name]:,}" for name in counts), *rest)
    table.columns[0].overflow = "fold"
    return table


def _fetch(uri: str) -> dict[str, Any]:
    try:
        with MongoClient[dict[str, Any]](uri, directConnection=True, serverSelectionTimeoutMS=3000) as client:
            reply = client.admin.command("cacheStatus")
    except (ConfigurationError, ValueError) as error:
        raise StartupError("--uri is not a usable URI. Write it as mongodb://[USER:PASSWORD@]HOST:PORT.") from error
    except OperationFailure as error:
        if error.code == _COMMAND_NOT_FOUND:
            raise StartupError("--uri names a mongod. Give the proxy's address instead.") from error
        raise StartupError(f"The proxy refused ({summary(error)}). Put a user and password in --uri.") from error
    except PyMongoError as error:
        raise StartupError(f"No proxy answered ({summary(error)}). Start one, or name it with --uri.") from error
    return {name: value for name, value in reply.items() if name not in ("ok", "$clusterTime", "operationTime")}
