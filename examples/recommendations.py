"""What people near a customer bought, by description. Run it as ``python recommendations.py [URI]``."""

import itertools
import sys
from typing import Any

from pymongo import MongoClient

DESCRIPTIONS = [
    " ".join(words)
    for words in itertools.product(("red", "green", "blue"), ("wool", "cotton", "waterproof"), ("hat", "coat", "boots"))
]


def main(uri: str = "mongodb://127.0.0.1:27027") -> None:
    with MongoClient[dict[str, Any]](uri) as client:
        db = client.hotfield_shop
        client.drop_database(db)
        db.products.insert_many(
            {"_id": f"sku{n}", "about": DESCRIPTIONS[n % 27], "price": 5 + n % 90} for n in range(2700)
        )
        db.friends.insert_many({"a": n, "b": (n * step + 1) % 1000} for n in range(1000) for step in (1, 7, 31))
        db.purchases.insert_many({"a": n, "b": f"sku{(n * n + 5 * k) % 2700}"} for n in range(1000) for k in range(4))

        db.command("cacheCreate", "products", fields=["about"])
        db.command("kvCreate", "products", key="_id", values=["about", "price"])
        graph = {"edges": ["friends", "purchases"], "from": "a", "to": "b", "vertices": "products"}
        db.command("graphCreate", "shop", attributes=["about"], **graph)

        customer, wanted = 42, {"about": {"$regex": "waterproof (coat|boots)"}}
        near = db.cursor_command("graphNeighbors", "shop", sources=[customer], maxDepth=3, filter=wanted).to_list()
        print(len(near), "such products were bought within two friendships")

        best = db.cursor_command("graphPageRank", "shop", sources=[customer], filter=wanted, limit=3).to_list()
        for product in db.command("kvGet", "products", keys=[row["vertex"] for row in best])["values"]:
            print(f"Recommended: {product['about']}, at {product['price']}")

        for command in ({"graphDrop": "shop"}, {"kvDrop": "products"}, {"cacheDrop": "products"}):
            db.command(command)
        client.drop_database(db)


if __name__ == "__main__":
    main(*sys.argv[1:])
