"""A ledger whose entries are found by hash and searched by content. Run it as ``python ledger.py [URI]``."""

import hashlib
import sys
from typing import Any

from pymongo import MongoClient

KINDS = ("Lease", "Invoice", "Deed", "Permit")


def digest(previous: bytes, text: str) -> bytes:
    return hashlib.sha256(previous + text.encode()).digest()


def main(uri: str = "mongodb://127.0.0.1:27027") -> None:
    with MongoClient[dict[str, Any]](uri) as client:
        db = client.hotfield_ledger
        db.entries.drop()
        entries, head = [], b""
        for number in range(20_000):
            text = f"{KINDS[number % 4]} {number} for plot {number % 5003}, signed and sealed"
            entries.append({"hash": digest(head, text), "previous": head, "text": text})
            head = digest(head, text)
        db.entries.insert_many(entries)

        db.command("cacheCreate", "entries", fields=["text"])
        status = db.command("kvCreate", "entries", key="hash", values=["previous", "text"])
        print("Stored once:", status["sharedFields"])

        found = db.entries.find({"text": {"$regex": r"(lease|deed) \d+ for plot 42,", "$options": "i"}}).to_list()
        before = db.command("kvGet", "entries", keys=[entry["previous"] for entry in found])["values"]
        for entry, earlier in zip(found, before, strict=True):
            is_linked = digest(earlier["previous"], earlier["text"]) == entry["previous"]
            print(f"{entry['text']}: {'linked' if is_linked else 'BROKEN'}")

        db.entries.insert_one({"hash": digest(head, "Deed revoked"), "previous": head, "text": "Deed revoked"})
        (newest,) = db.command("kvGet", "entries", keys=[digest(head, "Deed revoked")])["values"]
        print("Newest:", newest["text"])

        db.command("kvDrop", "entries")
        db.command("cacheDrop", "entries")
        db.entries.drop()


if __name__ == "__main__":
    main(*sys.argv[1:])
