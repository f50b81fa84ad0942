"""Whether an answer to a read is one that mongod could have given.

Answers are compared as bytes, and errors by code. Only these may differ:

- the order of an unsorted result, of $group's output, and of ties;
- which ties fall inside a window, if mongod sorts in memory. Any other window holds the same documents;
- the spelling of a group's key or a distinct value, such as 1 or 1.0;
- what a covering index does to a document (missing becomes null), since mongod itself does not when it fetches;
- a count of groups after an $or of indexes, which MongoDB 6.0.5 gets wrong. It must then be that of its plain plan;
- a pipeline that it fails to optimize, since it cannot read its own rewriting of $all in $elemMatch. The same holds.

mongod says what the sort keys are and which values are equal, so none of its rules is written again here.
"""

import itertools
from collections import Counter, defaultdict
from typing import NamedTuple

import bson
from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from pymongo.errors import OperationFailure

from hotfield.cache.rawbson import kinds
from hotfield.cache.rawbson.elements import document_of, elements, fields, framed

from .oracle import raw

RAW = CodecOptions(document_class=RawBSONDocument, unicode_decode_error_handler="replace")
_SORT_KEY = {"sortKey": {"$meta": "sortKey"}}
_REWRITE_FAILED = "Failed to optimize pipeline :: caused by :: unknown top level operator"
_GROUP_KEYS = (b"_id", b"value")
_WINDOWS = {"$skip", "$limit"}
_RESHAPING = {"$project", "$addFields", "$set", "$unset"}
_GROUPING = {"$group", "$sortByCount", "$count"}


class Answer(NamedTuple):
    """A count and each distinct value are documents here too."""

    documents: tuple[bytes, ...] = ()
    code: int | None = None
    message: str = ""
    largest_batch: int = 0

    def __str__(self):
        return f"error {self.code}: {self.message[:300]}" if self.code else listed(self.documents)


def answer(database, command):
    with database.client.start_session(causal_consistency=False) as session:
        try:
            reply = database.command(command, codec_options=RAW, session=session)
            if "count" in command:
                return Answer((document_of([fields(bytes(reply.raw))[b"n"]]),))
            if "distinct" in command:
                values = fields(bytes(reply.raw))[b"values"].children()
                return Answer(tuple(document_of([value._replace(name=b"value")]) for value in values))
            batches, size = [reply["cursor"]["firstBatch"]], _batch_size(command)
            while cursor := reply["cursor"]["id"]:
                more = {"getMore": cursor, "collection": _first(command.values())} | (
                    {"batchSize": size} if size else {}
                )
                reply = database.command(more, codec_options=RAW, session=session)
                batches.append(reply["cursor"]["nextBatch"])
        except OperationFailure as error:
            return Answer(code=error.code, message=error.details["errmsg"])
    documents = tuple(bytes(document.raw) for batch in batches for document in batch)
    return Answer(documents, largest_batch=max(map(len, batches)))


class Oracle:
    """Judges answers to one read."""

    def __init__(self, database, command):
        self._database, self._command = database, command

    def objection(self, found, expected):
        """Why ``found`` is not an answer that mongod could have given, or None. ``expected`` is one that it gave."""
        if found.largest_batch > (_batch_size(self._command) or found.largest_batch):
            return "a batch is too large"
        objection = self._compare(found, expected)
        if objection and any(not self._compare(found, other) for other in self._other_answers()):
            return None
        return objection

    def _other_answers(self):
        """Among several indexes, mongod's choice depends on the queries that it has seen."""
        yield answer(self._database, self._command)
        self._database.command("planCacheClear", _first(self._command.values()))
        yield answer(self._database, self._command)
        failure = answer(self._database, self._command)
        plan = [] if failure.code or "distinct" in self._command else self._plan()
        if plan[:3] == ["GROUP", "GROUP", "OR"] or _REWRITE_FAILED in failure.message:
            first, *rest = self._command["pipeline"]
            apart = [first, {"$_internalInhibitOptimization": {}}, *rest]
            yield answer(self._database, self._command | {"pipeline": apart})
        if "PROJECTION_COVERED" in plan:
            self._command = _fetching(self._command)
            yield answer(self._database, self._command)

    def _compare(self, found, expected):
        if found.code or expected.code:
            return None if found.code == expected.code else "the errors differ"
        if found.documents == expected.documents:
            return None
        if "count" in self._command:
            return "the counts differ"
        if "distinct" in self._command:
            ours, theirs = self._respelled(found.documents, expected.documents)
            return None if ours == theirs else "the values differ"
        stages = _stages(self._command)
        if stages and "$facet" in stages[-1] and len(found.documents) == 1:
            return self._compare_facets(stages, fields(found.documents[0]), fields(expected.documents[0]))
        return self._compare_rows(stages, len(stages), found.documents, expected.documents)

    def _compare_facets(self, stages, found, expected):
        *shared, last = stages
        if list(found) != list(expected):
            return "the facets differ"
        for name, branch in last["$facet"].items():
            ours, theirs = ([row.value for row in facets[name.encode()].children()] for facets in (found, expected))
            if ours != theirs and (objection := self._compare_rows(shared + branch, len(shared), ours, theirs)):
                return f"in {name}, {objection}\n  mongod: {listed(theirs, ours)}\n  proxy:  {listed(ours, theirs)}"
        return None

    def _compare_rows(self, stages, branch_start, found, expected):
        if len(found) != len(expected):
            return "the numbers of documents differ"
        names = [_first(stage) for stage in stages]
        grouping, sorting = _last(names, _GROUPING), _last(names, {"$sort", "$sortByCount"})
        is_grouped, is_sorted = grouping >= 0, sorting >= max(grouping, 0)
        tail = _last(names, {*names} - _WINDOWS - _RESHAPING) + 1
        windows = [n for n in range(tail, len(names)) if names[n] in _WINDOWS]
        ours, theirs = self._respelled(found, expected) if is_grouped else (found, expected)
        is_same_set = Counter(ours) == Counter(theirs)
        if list(ours) == list(theirs) or (is_same_set and not is_sorted):
            return None
        if not is_same_set:
            is_free = windows and (is_grouped or (is_sorted and (sorting >= branch_start or self._sorts_in_memory())))
            if not is_free:
                return "the documents differ"
        whole = self._whole(stages, branch_start, windows, sorting if is_sorted else None)
        if whole is None:  # The error is for a document past the window.
            return None if is_same_set else "the documents differ"
        ranks, rows = zip(*map(_split_key, whole), strict=True) if is_sorted and whole else ([0] * len(whole), whole)
        if is_grouped:
            found, rows = self._respelled(found, rows)
        if "find" in self._command:
            ranks = self._classes(ranks, {"locale": "simple"})  # A sort key has the collation in it.
        start = sum(stages[n].get("$skip", 0) for n in windows)
        objection = _misplaced(found, rows, ranks, start)
        if objection and is_same_set and not is_grouped and _misplaced(expected, rows, ranks, start):
            # The ranks are not those of mongod's own answer, as for a path through an array that holds scalars too.
            by_id = answer(self._database, self._command | {"hint": {"_id": 1}})
            return None if list(found) == list(by_id.documents) else objection
        return objection

    def _whole(self, stages, branch_start, windows, sorting):
        """The result with no window, and with each document's sort key. None if mongod raises an error."""
        command = {k: v for k, v in self._command.items() if k not in ("skip", "limit", "batchSize", "singleBatch")}
        if "find" in command:
            whole = answer(self._database, command | {"projection": command.get("projection", {}) | _SORT_KEY})
            return None if whole.code else whole.documents
        parts = [[] if n in windows else [stage] for n, stage in enumerate(stages)]
        if sorting is not None:
            parts[sorting] = _ranking(stages[sorting])
            parts[sorting + 1 :] = [list(map(_keeping_key, part)) for part in parts[sorting + 1 :]]
        shared, branch = (list(itertools.chain(*some)) for some in (parts[:branch_start], parts[branch_start:]))
        # A branch stays in its $facet, where mongod groups undefined in another way.
        is_facet = branch_start < len(stages)
        pipeline = [*shared, {"$facet": {"rows": branch or [{"$match": {}}]}}] if is_facet else shared
        whole = answer(self._database, command | {"pipeline": pipeline, "cursor": {}})
        if whole.code:
            return None
        return [row.value for row in fields(whole.documents[0])[b"rows"].children()] if is_facet else whole.documents

    def _plan(self):
        explained = self._database.command("explain", self._command, verbosity="queryPlanner", codec_options=RAW)
        first, *later = explained.get("stages", [{"$cursor": explained}])
        return [*_stage_names(first["$cursor"]["queryPlanner"]["winningPlan"]), *map(_first, later)]

    def _sorts_in_memory(self):
        return bool({"SORT", "$sort"}.intersection(self._plan()))

    def _respelled(self, *results):
        """With a number in the place of each group's key, which equal keys share."""
        results = [[list(elements(document)) for document in result] for result in results]
        results = [[[_without_undefined(e) for e in document] for document in result] for result in results]
        keys = [e for result in results for document in result for e in document if e.name in _GROUP_KEYS]
        collation = self._command.get("collation") or self._default_collation()
        numbers = dict(zip(keys, self._classes(keys, collation), strict=True))
        return [[tuple((e.name, numbers.get(e, e)) for e in document) for document in result] for result in results]

    def _default_collation(self):
        return self._database[_first(self._command.values())].options().get("collation", {"locale": "simple"})

    def _classes(self, values, collation):
        """A number for each value, which is the same for those that mongod holds equal."""
        spellings = list(dict.fromkeys((value.kind, value.value) for value in values))
        documents = [{"n": n, "v": raw(("$literal", spelling))} for n, spelling in enumerate(spellings)]
        # In an array, since $group would take undefined for null.
        pipeline = [{"$documents": documents}, {"$group": {"_id": ["$v"], "ns": {"$push": "$n"}}}, {"$unset": "_id"}]
        groups = self._database.aggregate(pipeline, collation=collation)
        numbers = {spellings[n]: number for number, group in enumerate(groups) for n in group["ns"]}
        return [numbers[value.kind, value.value] for value in values]


def _without_undefined(element):
    """In a key of several fields, $group holds undefined and missing equal, and names the group by the first."""
    parts = element.children() if element.name in _GROUP_KEYS and element.kind == kinds.DOCUMENT else []
    defined = [part for part in parts if part.kind != kinds.UNDEFINED]
    return element._replace(value=document_of(defined)) if len(defined) < len(parts) else element


def _misplaced(found, rows, ranks, start):
    """Each document must be a true match, with the sort key that belongs at its position."""
    ties = defaultdict(Counter)
    for row, rank in zip(rows, ranks, strict=True):
        ties[rank][row] += 1
    if start + len(found) > len(rows):
        return "there are more documents than matches"
    for position, document in enumerate(found):
        left = ties[ranks[start + position]]
        if not left[document]:
            return f"document {position} " + ("is out of order or repeated" if document in rows else "is no match")
        left[document] -= 1
    return None


def _ranking(stage):
    """Stages that sort as this one does, and set a key that only ties share. A pipeline's $sort has no $meta for it.

    A document's position, plus its position with the ties reversed, is the same throughout a run of ties.
    """
    if "$sortByCount" in stage:
        return [{"$group": {"_id": stage["$sortByCount"], "count": {"$sum": 1}}}, *_ranking({"$sort": {"count": -1}})]
    if list(stage["$sort"]) == ["_id"]:  # Only as the sole key is an array in _id compared whole.
        return [{"$set": {"sortKey": {"id": "$_id"}}}, *_ranking({"$sort": {"sortKey": stage["$sort"]["_id"]}})]
    position = {"$sum": 1, "window": {"documents": ["unbounded", "current"]}}
    return [
        {"$setWindowFields": {"sortBy": stage["$sort"], "output": {"up": position}}},
        {"$setWindowFields": {"sortBy": stage["$sort"] | {"up": -1}, "output": {"down": position}}},
        {"$set": {"sortKey": {"$add": ["$up", "$down"]}}},
        {"$unset": ["up", "down"]},
    ]


def _keeping_key(stage):
    is_inclusion = any(stage.get("$project", {}).values())
    return {"$project": stage["$project"] | {"sortKey": 1}} if is_inclusion else stage


def _split_key(document):
    """The sort key, and the document without it. No generated text holds its name."""
    start = document.rindex(b"sortKey\0") - 1
    key = next(elements(framed(document[start:-1])))
    return key, framed(document[4:start] + document[start + len(key.encoded()) : -1])


def _stages(command):
    if "aggregate" in command:
        return command["pipeline"]
    return [{f"${name}": command[name]} for name in ("sort", "skip", "limit") if command.get(name)]


def _fetching(command):
    """The same read, with a clause that is always true and that no index covers."""
    clause = {"neverStored": {"$exists": False}}
    if "aggregate" in command:
        return command | {"pipeline": [{"$match": clause}, *command["pipeline"]]}
    name = "filter" if "find" in command else "query"
    return command | {name: command.get(name, {}) | clause}


def _stage_names(plan):
    plan = plan.get("queryPlan", plan)
    yield plan["stage"]
    for child in [plan["inputStage"]] if "inputStage" in plan else plan.get("inputStages", []):
        yield from _stage_names(child)


def _batch_size(command):
    return command.get("cursor", command).get("batchSize")


def _first(items):
    return next(iter(items))


def _last(names, wanted):
    return max((n for n, name in enumerate(names) if name in wanted), default=-1)


def _shown(document):
    """As Python, since relaxed JSON hides the type of a number."""
    return repr(bson.decode(document, CodecOptions(unicode_decode_error_handler="replace")))[:450]


def listed(documents, others=None):
    """A few of the documents: those that ``others`` lacks if there are any, or else from the first difference."""
    extra = list((Counter(documents) - Counter(others)).elements()) if others is not None else []
    start = next((n for n, (a, b) in enumerate(zip(documents, others or (), strict=False)) if a != b), 0)
    title = f"{len(documents)} documents, " + (f"{len(extra)} only here" if extra else f"from number {start}")
    return "\n    ".join([title, *map(_shown, (extra or documents[start:])[:3])])
