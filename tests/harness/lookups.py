"""Generated ``$graphLookup`` pipelines, sent to mongod and through the proxy, with writes between them."""

import random
from collections import Counter

import bson
from bson import Decimal128, Int64, Regex, json_util
from pymongo.errors import OperationFailure

ENDS = [("_id", "e"), ("_id", "p.id"), ("k", "e"), ("k", "p.id"), ("e", "p.id"), ("k", "q")]
RESTRICTIONS = [
    {"n": {"$gt": 1}},
    {"s": Regex("a")},
    {"s": {"$ne": "b"}, "n": {"$in": [0, 2, 3, None]}},
    {"u": {"$exists": False}},
    {"$expr": {"$lt": ["$n", 3]}},
    {"$or": [{"o.x": 1}, {"e": {"$size": 2}}]},
    {},
]
_SIZE, _UNWIND = {"$size": "$r"}, {"$unwind": "$r"}
_NEAR = {"$filter": {"input": "$r", "as": "one", "cond": {"$lte": ["$$one.n", "$n"]}}}
_SORTED = {"$sortArray": {"input": "$r", "sortBy": {"n": -1, "_id": 1}}}
_NAME = "lookups"
_JOIN = {"from": _NAME, "foreignField": "_id", "as": "j"}
_JOIN_BY_SIZE = {
    "from": _NAME,
    "let": {"c": _SIZE},
    "pipeline": [{"$match": {"$expr": {"$eq": ["$_id", "$$c"]}}}],
    "as": "j",
}
# Each gives a result that does not depend on the order within the array, once arrays are sorted.
LATER = [
    [],
    [{"$project": {"c": _SIZE}}],
    [{"$set": {"r": _SIZE}}],
    [{"$addFields": {"c": {"$add": [{"$size": ["$r"]}, 1]}}}, {"$unset": "r"}],
    [{"$addFields": {"c": _SIZE}}],
    [{"$match": {"$expr": {"$gt": [_SIZE, 1]}}}, {"$project": {"n": 1}}],
    [{"$group": {"_id": None, "c": {"$sum": _SIZE}}}],
    [{"$project": {"r": 0}}],
    [{"$project": {"r.n": 1, "r.d": 1, "s": 1}}],
    [{"$project": {"r": {"s": 1, "o": {"x": 1}}, "_id": 0}}],
    [{"$project": {"r._id": 1}}],
    [{"$project": {"r.n": 1, "s": 1, "c": _SIZE}}],
    [_UNWIND, {"$project": {"r.n": 1, "s": 1}}],
    [{"$project": {"m": {"$max": "$r.n"}, "d": {"$sum": "$r.d"}, "c": _SIZE}}],
    [{"$set": {"r": "$r.s"}}],
    [{"$set": {"r": "$r.s"}}, {"$project": {"r": 1, "n": 1, "s": 1}}],
    [{"$project": {"r": "$r.s", "n": 1}}],
    [{"$set": {"r.extra": "$n"}}, {"$project": {"r.extra": 1}}],
    [{"$project": {"m": {"$map": {"input": "$r", "as": "one", "in": {"a": "$$one.o.x", "b": "$$one.n"}}}}}],
    [{"$project": {"m": {"$filter": {"input": "$r", "cond": "$$this.n"}}}}],
    [{"$project": {"c": {"$size": "$$ROOT.r"}}}],
    [{"$project": {"r.e": 0}}],
    [{"$match": {"r.n": 2}}, {"$project": {"c": _SIZE}}],
    [{"$match": {"r": {"$size": 0}}}, {"$count": "c"}],
    [{"$match": {"n": {"$gte": 2}}}, {"$project": {"r.u": 1}}],
    [{"$project": {"c": _SIZE}}, {"$skip": 1}, {"$limit": 3}],
    [_UNWIND, {"$sortByCount": "$r.s"}],
    [_UNWIND, {"$count": "c"}],
    [_UNWIND, {"$replaceWith": "$r"}],
    [{"$unwind": {"path": "$r", "preserveNullAndEmptyArrays": True}}, {"$project": {"v": "$r.o", "s": 1}}],
    [_UNWIND, {"$project": {"c": _SIZE}}],
    [{"$project": {"c": {"$size": _NEAR}}}],
    [{"$set": {"r": _NEAR}}, {"$project": {"r.s": 1, "n": 1}}],
    [{"$set": {"near": _NEAR, "c": _SIZE}}, {"$project": {"near.o": 1, "c": 1}}],
    [{"$set": {"near": _NEAR}}, {"$unset": "r"}],
    [{"$set": {"r": _SORTED}}, {"$project": {"m": {"$first": "$r.s"}}}],
    [{"$set": {"u": {"$last": _SORTED}}}, {"$project": {"u.n": 1, "u.d": 1, "s": 1}}],
    [{"$set": {"all": "$r", "r": 1}}, {"$unwind": "$all"}, {"$group": {"_id": "$all.s", "c": {"$sum": "$r"}}}],
    [{"$project": {"m": {"$map": {"input": {"$slice": [{"$reverseArray": _SORTED}, "$n"]}, "in": "$$this.s"}}}}],
    [{"$project": {"m": {"$slice": [_SORTED, 1]}}}],
    [{"$set": {"m": {"$sortArray": {"input": "$r", "sortBy": 1}}}}, {"$project": {"m": {"$first": "$m.s"}}}],
    [{"$project": {"m": {"$reduce": {"input": "$r", "initialValue": 0, "in": {"$max": ["$$value", "$$this.n"]}}}}}],
    [{"$set": {"o": {"x": "$n"}}}, {"$project": {"o.x": 1, "s": 1, "c": _SIZE}}],
    [{"$set": {"c": _SIZE}}, {"$match": {"n": {"$gt": 1}, "c": {"$gt": 0}}}, {"$project": {"c": 1}}],
    [{"$set": {"n": _SIZE}}, {"$match": {"n": {"$gt": 1}, "s": "a"}}, {"$project": {"n": 1}}],
    [_UNWIND, {"$match": {"s": "a", "r.s": "b"}}, {"$project": {"r._id": 1}}],
    [{"$lookup": _JOIN | {"localField": "r.n"}}, {"$project": {"j.s": 1}}],
    [{"$lookup": _JOIN | {"localField": "n", "as": "r"}}, {"$project": {"c": _SIZE}}],
    [{"$lookup": _JOIN | {"localField": "n", "as": "o"}}, {"$project": {"o.n": 1, "s": 1, "c": _SIZE}}],
    [{"$project": {"o": {"$id": 0}}}],
    [{"$project": {"r": {"$id": 1}, "o": {"$ref": 1, "x": 1}}}],
    [{"$project": {"r._id": 1, "r.n": 1}}],
    [{"$match": {"$expr": {"$divide": [_SIZE, "$n"]}, "n": {"$ne": 0}}}, {"$project": {"n": 1}}],
    [{"$lookup": _JOIN_BY_SIZE}, {"$project": {"j": 1}}],
]
BEFORE = [
    *[[], [{"$match": {"n": 1}}], [{"$match": {"s": Regex("^[ab]"), "n": {"$lt": 3}}}]],
    *[[{"$sort": {"_id": -1}}, {"$limit": 2}], [{"$sort": {"n": 1, "_id": 1}}, {"$skip": 1}, {"$limit": 4}]],
    [{"$unwind": "$e"}, {"$limit": 9}],
    [{"$match": {"n": 2}}, {"$lookup": _JOIN | {"localField": "n"}}, {"$set": {"q": "$j.k"}}],
]
# After a second $graphLookup, whose result is t.
AFTER_TWO = [
    [],
    [{"$project": {"c": _SIZE, "m": {"$size": "$t"}}}],
    [{"$project": {"r.n": 1, "t.s": 1, "n": 1}}],
    [{"$match": {"s": "b"}}, {"$project": {"m": {"$setUnion": ["$r._id", "$t._id"]}}}],
    [{"$unwind": "$t"}, {"$group": {"_id": "$t.n", "c": {"$sum": _SIZE}}}],
    [{"$project": {"m": {"$size": "$t"}}}, {"$sort": {"m": 1, "_id": 1}}, {"$limit": 3}, {"$project": {"m": 1}}],
]


def _canonical(value):
    """With every array sorted. The fields keep their order, and the values their types."""
    if isinstance(value, dict):
        return {name: _canonical(part) for name, part in value.items()}
    if isinstance(value, list):
        return sorted(map(_canonical, value), key=lambda part: bson.encode({"": part}))
    return value


def _outcome(collection, pipeline, **options):
    try:
        return bson.encode({"": _canonical(collection.aggregate(pipeline, **options).to_list())})
    except OperationFailure as error:
        return error.code


def _with_sorted_fields(outcome):
    if not isinstance(outcome, bytes):
        return outcome
    return sorted(bson.encode(dict(sorted(one.items()))) for one in bson.decode(outcome)[""])


def _may_move_fields(collection, pipeline):
    """The manual allows it after a served page, and where mongod runs one ``$graphLookup`` before a served one."""
    command = {"aggregate": collection.name, "pipeline": pipeline, "cursor": {}}
    first, *others = (stage["$graphLookup"] for stage in pipeline if "$graphLookup" in stage)
    is_left = first.get("depthField") in (first["connectFromField"], first["connectToField"])
    return (others and is_left) or collection.database.command("explain", command)["hotfield"].get("plan") == "page"


def _only_in(one, other):
    if not isinstance(one, bytes) or not isinstance(other, bytes):
        return str(one)[:200]
    others = set(map(bson.encode, bson.decode(other)[""]))
    return str([document for document in bson.decode(one)[""] if bson.encode(document) not in others][:1])[:1500]


class _Generator:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.size, self.ends = rng.choice([5, 30, 120]), rng.choice(ENDS)
        self.oddness = rng.choice([0, 0, 0.1, 0.3])  # A plain edge list has none.
        self.has_oddities = rng.random() < 0.25  # Values that only mongod can follow.

    def value(self):
        rng, number = self.rng, self.rng.randrange(self.size + 2)
        if rng.random() < self.oddness:
            odd = [{"x": 1}, [number], Regex("1")] if self.has_oddities and rng.random() < 0.2 else []
            return rng.choice([None, float("nan"), -0.0, True, *odd])
        return (
            str(number)
            if number % 5 == 4
            else rng.choice([number, float(number), Int64(number), Decimal128(str(number))])
        )

    def values(self):
        rng = self.rng
        return self.value() if rng.random() < 0.2 else [self.value() for _ in range(rng.choice([0, 1, 2, 2, 4]))]

    def document(self, number):
        rng = self.rng
        nested = [
            {"id": self.values()} if rng.random() >= self.oddness else rng.choice([{}, 5])
            for _ in range(rng.randrange(3))
        ]
        fields = {
            "k": self.value(),
            "q": self.value(),
            "e": self.values(),
            "p": rng.choice([nested, {"id": self.value()}]),
        }
        fields |= {"n": rng.randrange(5), "s": rng.choice("abc"), "o": rng.choice([{"x": 1}, {"y": 2}, 3, [{"x": 1}]])}
        fields |= {name: "other" for name in "ud" if rng.random() < 0.2}
        fields |= {name: rng.choice(["other", {"n": 1}, [5]]) for name in "rt" if rng.random() < self.oddness}
        kept = [item for item in rng.sample(list(fields.items()), len(fields)) if rng.random() >= self.oddness]
        return {"_id": str(number) if number % 5 == 4 else number, **dict(kept)}

    def write(self, collection):
        rng, document = self.rng, self.document(self.rng.randrange(self.size + 2))
        key = {"_id": document["_id"]}
        if (choice := rng.random()) < 0.2:
            collection.delete_one(key)
        elif choice < 0.6:
            collection.replace_one(key, document, upsert=True)
        else:
            change = rng.choice([{"$push": {"e": self.value()}}, {"$pull": {"e": self.value()}}, {"$set": {"n": 2}}])
            collection.update_many({"e": {"$type": "array"}, "s": rng.choice("abc"), "n": rng.randrange(5)}, change)

    def pipeline(self):
        rng = self.rng
        stages = [*rng.choice(BEFORE), self.lookup("r")]
        if rng.random() < 0.2:
            return [*stages, *(self.copying() for _ in range(rng.choice([1, 1, 2, 3])))]
        if rng.random() < 0.25:
            return [*stages, *self.reshaping(), *rng.choice([[], *LATER]), *self.reshaping()]
        if rng.random() < 0.7:
            return [*stages, *rng.choice(LATER)]
        between = rng.choice([[], [], [{"$match": {"r.n": 1}}], [{"$set": {"k": {"$max": "$r.n"}}}]])
        return [*stages, *between, self.lookup(rng.choice("tttr"), "$r.n"), *rng.choice(AFTER_TWO)]

    def copying(self):
        """A stage that keeps, drops or copies top-level fields. mongod refuses some."""
        rng = self.rng
        names, name = rng.sample(["_id", *"rnsuk"], rng.randint(1, 3)), rng.choice(["$project", "$set", "$unset"])
        copies = {rng.choice("ccmmwwrs"): rng.choice([_SIZE, _SIZE, "$r", "$n", "$u", "$_id", "$c"]) for _ in range(2)}
        if name != "$project":
            return {name: copies if name == "$set" else rng.choice([names, names[0]])}
        usual, other = rng.choice([(1, 0), (True, False), (0, 1), (0.0, Int64(1))])
        parts = {name: other if rng.random() < (0.5 if name == "_id" else 0.05) else usual for name in names}
        parts |= copies if rng.random() < (0.6 if usual else 0.05) else {}
        return {name: dict(rng.sample(list(parts.items()), len(parts)))}

    def reshaping(self):
        """Up to two stages that set and remove the same few fields, since the order of those is easily lost."""
        rng, stages = self.rng, []
        for _ in range(rng.choice([0, 1, 1, 2])):
            one, other = rng.choices("cemnsuo", k=2)
            values = ["$$REMOVE", f"${other}", 1, _SIZE, {"$ifNull": [f"${other}", 0]}, {"x": f"${other}"}]
            unwinding = {"path": rng.choice(["$o", "$e"]), "preserveNullAndEmptyArrays": True}
            choices = [
                *[self.copying() for _ in range(4)],
                {"$set": {one: rng.choice(values)}},
                {"$set": {one: f"${other}", rng.choice("cs"): _SIZE}},
                {"$set": {"o.x": rng.choice(values)}},
                {"$unset": rng.choice(["o.x", "r.n", "r.d", one])},
                {"$match": {one: rng.choice([{"$exists": True}, None, {"$gt": 1}])}},
                {"$unwind": unwinding | rng.choice([{}, {"includeArrayIndex": one}])},
                {"$project": {one: 1, other: 1, "r": 1}},
                {"$project": {"o.x": 1, "s": 1, "r": 1} | rng.choice([{}, {"o.y": f"${other}"}])},
            ]
            stages.append(rng.choice(choices))
        return stages

    def lookup(self, result, *more_starts):
        rng = self.rng
        from_, to = rng.sample(self.ends, 2)
        starts = [f"${from_}", f"${to}", "$missing", ["$k", "$n"], {"$literal": self.values()}, {"$ifNull": ["$q", 1]}]
        lookup = {
            "from": _NAME,
            "startWith": rng.choice([*starts, *more_starts]),
            "connectFromField": from_,
            "connectToField": to,
            "as": result,
        }
        options = {
            "maxDepth": rng.randrange(4),
            "depthField": rng.choice("ddddddddne"),
            "restrictSearchWithMatch": rng.choice(RESTRICTIONS),
        }
        lookup |= {option: value for option, value in options.items() if rng.random() < 0.5}
        return {"$graphLookup": lookup}


class Lookups:
    """Rounds, each on a new collection."""

    def __init__(self, direct, proxied):
        self._direct, self._proxied = direct.generated, proxied.generated
        self.reads = self.served = self.moved = 0
        self.reasons, self.differences = Counter(), []

    def round(self, seed, steps=200):
        generator, name, run = _Generator(seed), _NAME, self._proxied.command
        direct, proxied, rng = self._direct[name], self._proxied[name], generator.rng
        direct.insert_many(map(generator.document, range(generator.size)))
        if rng.random() < 0.5:
            direct.create_index(generator.ends[1])
        run({"graphCreate": "walked", "edges": name, "from": generator.ends[0], "to": generator.ends[1]})
        if fields := rng.sample(["n", "s", "o.x", "u", "e"], rng.randrange(5)):
            run("cacheCreate", name, fields=fields)
        try:
            for step in range(steps):
                if rng.random() < 0.3:
                    generator.write(proxied)
                pipeline, options = generator.pipeline(), rng.choice([{}, {"batchSize": 3}])
                self.reads += 1
                if (found := _outcome(proxied, pipeline, **options)) == (expected := _outcome(direct, pipeline)):
                    continue
                if _with_sorted_fields(found) == _with_sorted_fields(expected) and _may_move_fields(proxied, pipeline):
                    self.moved += 1
                else:
                    sides = _only_in(expected, found), _only_in(found, expected)
                    self.differences.append("\n  ".join([f"{seed} step {step}", json_util.dumps(pipeline), *sides]))
        finally:
            (status,) = (graph for graph in run("cacheStatus")["graphs"] if graph["ns"] == "generated.walked")
            self.served += status["served"]
            self.reasons.update(status["forwardedBy"])
            run("graphDrop", "walked")
            if fields:
                run("cacheDrop", name)
            direct.drop()

    def summary(self):
        served = f"{self.served / max(self.reads, 1):.1%} served"
        differences = f"{len(self.differences):,} differences, {self.moved:,} with a field moved as the manual allows"
        return f"{self.reads:,} lookups: {differences}, {served}. Forwarded: {dict(self.reasons)}"
