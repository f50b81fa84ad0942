"""``hotfield explain``: what a running proxy would do with a find, in words. It never prints a value of the filter."""

import json
from collections.abc import Mapping
from typing import Any

from bson.errors import BSONError
from pymongo.errors import OperationFailure

from ...cache.forward import Reason
from ..mirror.definitions import Namespace
from ..startup import StartupError
from .client import NOT_A_PROXY, Client
from .terminal import out, printable

REASONS: Mapping[str, str] = {
    Reason.NO_CACHE: "The collection has no cache that could serve it.",
    Reason.NOT_FIND: "Only find, count, distinct and aggregate are served.",
    Reason.NOT_READY: "The cache is loading or suspended. hotfield status says which, and why.",
    Reason.PAUSED: "Serving has been turned off. {cacheServe: true} turns it on.",
    Reason.SECONDARY: "The connection leads to a secondary that lacks a write which the cache has.",
    Reason.BEHIND: "The cache had not caught up with mongod in time.",
    Reason.COLLECTION: "The collection does not exist, or is of a kind that cannot be served.",
    Reason.OPTION: "The command has an option that is not served.",
    Reason.OPERATOR: "The filter has an operator in a form that is not served.",
    Reason.NO_CACHED_CLAUSE: "No cached field narrows the filter, or gives the read its order or its groups.",
    Reason.INDEXED: "mongod has an index for it, which should be faster than the cache.",
    Reason.QUICK: "mongod should be faster by itself, since the collection is small or it will soon find enough.",
    Reason.PATTERN: "The cache cannot run the pattern, or could rule out no text with it.",
    Reason.TOO_MANY_CANDIDATES: "So many documents may match that mongod is faster by itself.",
    Reason.MEMORY: "Other queries hold the working memory that --max-memory leaves.",
    Reason.REFUSED: "mongod would refuse the command.",
    Reason.FAULT: "The proxy failed to serve it. Its log says why.",
}
_PLANS = {
    "fetch": "mongod fetches only those, by _id, and checks the filter on each.",
    "page": "The cache puts them in order, and mongod fetches only those of the page.",
    "covered": "The cache holds every field of the reply, so mongod fetches only the documents that it is unsure of.",
    "lookup": "The cache answers by itself.",
}
_TELLS_MORE = (Reason.NOT_READY, Reason.OPTION, Reason.OPERATOR, Reason.COLLECTION, Reason.BEHIND)
_NO_LOGIN = (13, 18)


def show_explanation(client: Client, namespace: Namespace, options: Mapping[str, Any]) -> None:
    find = {"find": namespace.collection, **{name: value for name, value in options.items() if value}}
    try:
        reply = client[namespace.database].command("explain", find, verbosity="queryPlanner")
    except (BSONError, OverflowError, UnicodeError) as error:
        raise StartupError("FILTER has a name or a value that BSON cannot hold.") from error
    except OperationFailure as error:  # Its message may quote the filter.
        if error.code in _NO_LOGIN:
            raise StartupError(
                f"mongod lets this user read no {str(namespace)!r}. Put a user and password in --uri."
            ) from error
        name = (error.details or {}).get("codeName", error.code)
        raise StartupError(f"mongod refuses this find ({name}), so the proxy would pass on that error.") from error
    if "hotfield" not in reply:
        raise StartupError(NOT_A_PROXY)
    report = reply["hotfield"]
    lines = _served(report) if report["served"] else _forwarded(report, reply.get("queryPlanner", {}), namespace)
    for line in lines:
        out.print(printable(line))


def _served(report: Mapping[str, Any]) -> list[str]:
    plan, costs = report["plan"], report["costs"]
    buckets, candidates = _counted(report["buckets"], "bucket"), _counted(report["candidates"], "candidate")
    lines = [
        f"It would be served from the cache, by the plan {plan!r}.",
        f"The search read {buckets}, and found {candidates}.",
        _PLANS.get(plan, f"{report['detail'].capitalize()}."),
    ]
    if {plan, "forward"} <= costs.keys():
        lines.append(
            f"That should take {_millis(costs[plan])} after the search, and mongod alone {_millis(costs['forward'])}."
        )
    return lines


def _forwarded(report: Mapping[str, Any], planner: Mapping[str, Any], namespace: Namespace) -> list[str]:
    reason = report["reason"]
    lines = [f"It would be forwarded to mongod ({reason}).", REASONS.get(reason, "")]
    lines += [f"In this case, {report['detail']}."] if reason in _TELLS_MORE else []
    stages = _stages(planner.get("winningPlan", {}))
    if indexes := sorted({stage["indexName"] for stage in stages if "indexName" in stage}):
        lines.append(f"mongod would use the index {' and '.join(map(repr, indexes))}.")
    elif any(stage.get("stage") == "COLLSCAN" for stage in stages):
        lines.append("mongod would scan the collection.")
    if fix := report.get("fix"):
        lines.append(
            f"If it is slow, cache the fields that it lacks, with this command in the database {namespace.database!r}:"
        )
        lines.append(f"  db.runCommand({json.dumps(fix, ensure_ascii=False)})")
    return lines


def _stages(plan: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    inputs = [*plan.get("inputStages", ()), *(plan[name] for name in ("inputStage", "queryPlan") if name in plan)]
    return [plan, *(stage for one in inputs for stage in _stages(one))]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _millis(micros: float) -> str:
    return f"about {max(micros / 1000, 0.1):,.1f} ms"
