"""Writing ``$graphLookup`` pipelines over a ``WireGraph``, and comparing their answers with mongod's."""

import bson
from pymongo.errors import OperationFailure


def lookup(graph, **options):
    spec = {"from": graph.edges.name, "startWith": "$s", "connectFromField": "b", "connectToField": "a", "as": "found"}
    return {"$graphLookup": spec | options}


def same(graph, direct, stages, served=True, collection=None, **options):
    """mongod promises no order within the result, so that is sorted."""

    def run(database):
        try:
            found = database[collection or graph.people.name].aggregate(stages, **options).to_list()
        except OperationFailure as error:
            return error.details["errmsg"]
        return [
            bson.encode(
                {
                    k: sorted(map(bson.encode, v)) if k in ("found", "new") and isinstance(v, list) else v
                    for k, v in d.items()
                }
            )
            for d in found
        ]

    before, expected = graph.status()["served"], run(direct.test)
    assert run(graph.database) == expected
    assert graph.status()["served"] - before == served, graph.status()["forwardedBy"]
    return expected


def friends(count):
    return [{"_id": n, "f": [(3 * n + 1) % count, n // 2], "age": n % 9, "bio": "x" * 50} for n in range(count)]


def over(graph, **options):
    return lookup(
        graph, **{"startWith": "$f", "connectFromField": "f", "connectToField": "_id", "maxDepth": 2} | options
    )


def explained(graph, stages, client=None):
    command = {"aggregate": graph.edges.name, "pipeline": stages, "cursor": {}}
    return (client.test if client else graph.database).command("explain", command)
