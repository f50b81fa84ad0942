"""Collections, reads and writes from a seed. Nothing here depends on a reply, so any step can be made again.

A window in the middle of a pipeline follows no sort, or one with no ties, so that later stages have one right answer.
"""

import datetime
import math
import random
import re

from bson import Binary, DBRef, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp

from .oracle import UNDEFINED, raw, symbol

WRITES = ("insert", "update", "delete")

_SIZES = {120: 30, 200: 28, 300: 20, 600: 12, 1200: 6, 3000: 2.5, 10_000: 1.5}  # With their percentages.
_DAY = datetime.datetime(2026, 1, 1)
_WORDS = [
    *["red", "Shoe", "blue", "hat", "RED", "shoe", "wool", "ann", "Anna", "box", "crème", "CREME", "tall", "item2"],
    *["item10", "a.b", "co-op", "coop", "straße", "STRASSE", "Ünal", "\u212aelvin", "kelvin", "日本", "x\ny", "re"],
]
_STATUSES = ["open", "closed", "Open", "draft", "OPEN", "ópen", "", "open ", "10", "9"]
_CITIES = ["Oslo", "Lima", "oslo", "Århus", "Zürich", "zurich", "Chur", "Cádiz"]
_REFS = [ObjectId(bytes([n * 21]) * 12) for n in range(12)]
_ODD_NUMBERS = [
    *[0, -0.0, 1, 1.0, Int64(1), Decimal128("1.0"), -1, 0.1, Decimal128("0.1"), math.nan, math.inf, -math.inf],
    *[Int64(2**53), Int64(2**53 + 1), float(2**53), Int64(-(2**63)), Decimal128("NaN")],
]
_ODD_SCALARS = [
    *[None, True, False, "", "1", "red", "Red", "a\0b", "red " * 300, _DAY, _DAY.replace(1960), _REFS[1]],
    *[b"red", Binary(bytes(16), 4), Timestamp(5, 1), Regex("red", "i")],
]
# Stored only where no group is made: mongod 6.0 turns such a key into {"": MinKey()} in some plans.
_EXTREMES = [MinKey(), MaxKey()]
_TYPES = [
    *["string", "number", "int", "long", "double", "decimal", "null", "array", "object", "bool", "date", "objectId"],
    *["undefined", "symbol", "regex", "binData", "minKey", 2, 10, 16, 1.0],
]
_COLLATIONS = [
    *[{"locale": "en"}, {"locale": "en", "strength": 2}, {"locale": "en", "strength": 2}],
    *[{"locale": "en", "strength": 1}, {"locale": "en_US", "numericOrdering": True}, {"locale": "sv", "strength": 1}],
    *[{"locale": "en", "strength": 1, "caseLevel": True}, {"locale": "en", "alternate": "shifted", "strength": 2}],
    *[{"locale": "tr", "strength": 2}, {"locale": "cs"}, {"locale": "en", "caseFirst": "upper"}, {"locale": "fr_CA"}],
]
_TEXTS = ["name", "name", "name", "email", "status", "address.city"]
_SCALARS = [*_TEXTS, "tenant", "active", "price", "price", "created", "ref", "address.zip", "owner.$id"]
_ARRAYS = ["tags", "tags", "items.sku", "items.qty"]
_RARE_PATHS = ["mixed", "mixed.a", "tags.0", "items", "address", "owner.$ref", "seq", "absent"]
_PATHS = [*_SCALARS, *_SCALARS, *_ARRAYS, *_ARRAYS, *_RARE_PATHS, "mixed", "_id"]
# In a pipeline, whether a sort sees an array's position depends on the fields that the other stages need.
_SORTED = [path for path in _PATHS if path != "tags.0"]
_GROUPED = ["status", "status", "tenant", "active", "price", "address.city", "ref", "mixed", "created", *_ARRAYS]
_INDEXES = [
    *[{"tenant": 1}, {"active": 1}, {"name": 1}, {"email": 1}, {"status": 1}, {"price": 1}, {"price": -1}],
    *[{"created": -1}, {"tags": 1}, {"items.sku": 1}, {"owner.$id": 1}, {"mixed": 1}, {"address.city": 1}],
    *[{"tenant": 1, "created": -1}, {"active": 1, "name": 1}, {"status": -1, "price": 1}, {"price": 1, "_id": 1}],
    {"tenant": 1, "status": 1, "price": -1},
]


class Generator:
    """One collection and the commands for it. Call ``documents`` first, and then ``step`` any number of times."""

    def __init__(self, seed, name, largest=10_000):
        self.name, self._rng, self._ids, self._made = name, random.Random(seed), [], 0
        self.size = min(self._weighted(_SIZES), largest)
        self.id_kind = self._one("int", "shuffled", "objectId", "objectId", "string", "cased", "mixed", "document")
        self.odd_share = self._one(0, 0, 0, 0.005, 0.05, 0.3)
        self.absent_share = self._one(0, 0.02, 0.1, 0.3)
        self.write_share = self._one(0, 0.01, 0.03, 0.1)
        self.collation = self._one(*_COLLATIONS) if self._chance(0.12) else None
        # Under a collation, whether mongod 6.0 groups a symbol with an equal string depends on order and chance.
        self._symbols = [symbol("red"), symbol("open")] if not self.collation and self._chance(0.5) else []
        self.indexes = [self._index(key) for key in self._rng.sample(_INDEXES, self._one(0, 0, 1, 2, 3, 5))]
        cached_share = self._one(1, 1, 0.9, 0.7)
        self.fields = [path for path in dict.fromkeys(_PATHS) if path != "_id" and self._chance(cached_share)]

    def __str__(self):
        return (
            f"{self.size} documents, {self.id_kind} _ids, {self.odd_share:.1%} odd values, "
            f"{self.absent_share:.0%} absent, collation {self.collation}, indexes {self.indexes}, "
            f"not cached {sorted({*_PATHS} - {*self.fields, '_id'})}"
        )

    def documents(self):
        return [self._document(self._new_id()) for _ in range(self.size)]

    def step(self):
        if self._chance(self.write_share):
            return self._write()
        reads = {self._find: 36, self._lookup: 3, self._count: 8, self._distinct: 7, self._aggregate: 46}
        command = self._weighted(reads)()
        if self._chance(0.12) and not (self._symbols and command.keys() & {"aggregate", "distinct"}):
            command["collation"] = self._one(*_COLLATIONS, {"locale": "simple"})
        if self._chance(0.1) and "distinct" not in command:
            command["hint"] = self._hint()
        return command

    def _one(self, *choices):
        return self._rng.choice(choices)

    def _weighted(self, weights):
        return self._rng.choices(list(weights), weights.values())[0]

    def _chance(self, share):
        return self._rng.random() < share

    def _some(self, make, *counts):
        return [make() for _ in range(self._one(*counts))]

    def _skewed(self, choices):
        return choices[int(len(choices) * self._rng.random() ** 2)]

    # Collections

    def _index(self, key):
        sparse, partial = {"sparse": True}, {"partialFilterExpression": {"tenant": {"$gt": 1}}}
        options = self._one({}, {}, {}, {}, {}, sparse, partial, {"collation": self._one(*_COLLATIONS)})
        return {"key": key, "name": "_".join(f"{path}_{way}" for path, way in key.items()), **options}

    def _new_id(self):
        n = len(self._ids)
        scattered = n * 7919 % 100_003
        kind = self._one("shuffled", "long", "double", "string", "objectId") if self.id_kind == "mixed" else None
        ids = {
            "int": n,
            "shuffled": scattered,
            "long": Int64(scattered),
            "double": scattered + 0.5,
            "objectId": ObjectId(scattered.to_bytes(4, "big") + bytes(8)),
            "string": f"k{scattered:x}",
            "cased": f"{'kK'[n % 2]}{n // 2 * 7919 % 100_003}",
            "document": {"shard": n % 3, "n": scattered},
        }
        self._ids.append(ids[kind or self.id_kind])
        return self._ids[-1]

    def _document(self, id_):
        self._made += 1
        names = ["name", "email", "status", "tenant", "active", "price", "created", "ref", "tags", "items", "address"]
        names += ["owner", "mixed"]
        if self._chance(0.1):
            self._rng.shuffle(names)
        fields = {name: self._stored(name) for name in names if not self._chance(self.absent_share)}
        document = {"_id": id_, **fields, "seq": self._made}
        if self._chance(self.odd_share / 5):
            return raw(*(document | {self._one(*names): self._one(UNDEFINED, *self._symbols)}).items())
        return document

    def _stored(self, path):
        if self._chance(self.absent_share / 3):
            return None
        if path in ("name", "address.zip") and self._chance(self.odd_share / 10):
            return self._one(*_EXTREMES)
        if self._chance(self.odd_share):
            return self._anything() if self._chance(0.7) else self._some(lambda: self._usual(path), 0, 1, 2)
        return self._some(lambda: self._stored_part("tags"), 0, 1, 2, 2, 4) if path == "tags" else self._usual(path)

    def _stored_part(self, path):
        return self._anything() if self._chance(self.odd_share) else self._usual(path)

    def _subdocument(self, parent, *names):
        return {name: self._stored(f"{parent}.{name}") for name in names if not self._chance(self.absent_share)}

    def _usual(self, path):
        rng = self._rng
        match path:
            case "_id":
                return rng.choice(self._ids)
            case "name":
                return " ".join(self._some(lambda: self._skewed(_WORDS), 1, 2, 3, 4))
            case "email":
                return f"{self._skewed(_WORDS)}{rng.randrange(40)}@example.test"
            case "status":
                return self._skewed(_STATUSES)
            case "address.city":
                return self._skewed(_CITIES)
            case "tags" | "tags.0" | "items.sku":
                return self._skewed(_WORDS[:12])
            case "tenant" | "items.qty":
                return self._skewed(range(6))
            case "address.zip" | "seq":
                return rng.randrange(200)
            case "active":
                return self._chance(0.9)
            case "price":
                return self._one(int, int, int, float, Int64, lambda n: n + 0.5)(rng.randrange(-3, 25))
            case "created":
                return _DAY + datetime.timedelta(hours=rng.randrange(-20, 100))
            case "ref" | "owner.$id":
                return self._skewed(_REFS)
            case "owner.$ref":
                return self._one("users", "teams")
            case "owner":
                return DBRef(self._usual("owner.$ref"), self._stored_part("owner.$id"), self._one(None, None, "app"))
            case "address":
                return self._subdocument("address", "city", "zip")
            case "items":
                return self._some(lambda: self._subdocument("items", "sku", "qty"), 0, 1, 2, 3)
        return self._anything()

    def _anything(self, depth=2):
        if depth and self._chance(0.3):
            values = self._some(lambda: self._anything(depth - 1), 0, 1, 2, 3)
            return values if self._chance(0.65) else dict(zip(self._one("ab0", "ba0", "0ab"), values, strict=False))
        return self._rng.choice(self._one(_ODD_NUMBERS, _ODD_SCALARS))

    # Filters

    def _operand(self, path):
        if self._chance(0.01):
            return self._one(*_EXTREMES)
        return self._weighted({self._usual: 85, lambda _: None: 7, lambda _: self._anything(): 8})(path)

    def _bound(self, path):
        value = self._operand(path)
        return None if isinstance(value, Regex) else value

    def _pattern(self):
        word, other = (re.escape(self._one(*_WORDS)) for _ in range(2))
        usual = [word, word, word, f"^{word}", f"{word}$", f".*{word}.*", f"{word}|{other}", f"^{word}$", ""]
        usual += [f"(?=.*{word})(?=.*{other})", f"^(?=.*{word})(?=.*{other}).*$", rf"\b{word}\b", f"{word}.*{other}"]
        rare = [rf"^\Q{self._one(*_WORDS)}\E", f"^(?!{word})", r"(.)\1", r"\d{2}@", "[^ -~]", "^$", ".", ".*", "^"]
        rare += ["^red{0,1}", "^[a-o]", r"\p{Lu}", "size ["]
        return self._rng.choice(usual if self._chance(0.88) else rare), self._one("", "", "i", "i", "i", "is", "m")

    def _regex(self):
        return Regex(*self._pattern())

    def _operators(self, path):
        def operands():
            return self._some(lambda: self._regex() if self._chance(0.06) else self._operand(path), 0, 1, 2, 2, 3, 6)

        def bound(*names):
            return {self._one(*names): self._bound(path)}

        def element():
            if path == "items":
                return {name: self._condition(f"items.{name}") for name in self._one(["sku"], ["qty", "sku"])}
            return self._operators(path)

        forms = {
            lambda: bound("$gt", "$gte", "$lt", "$lte"): 18,
            lambda: bound("$gt", "$gte") | bound("$lt", "$lte"): 8,
            lambda: bound("$eq", "$ne", "$ne"): 10,
            lambda: {self._one("$in", "$in", "$nin"): operands()}: 14,
            lambda: {self._one("$in", "$nin"): [None, self._usual(path)]}: 6,
            lambda: {"$exists": self._one(True, True, False, 1, 0)}: 9,
            lambda: {"$exists": True, "$ne": self._one(None, "", [])}: 3,
            lambda: {"$type": self._one(*_TYPES) if self._chance(0.7) else self._rng.sample(_TYPES, 3)}: 7,
            lambda: {"$not": self._regex() if self._chance(0.3) else self._operators(path)}: 7,
            lambda: {"$mod": [3, 1]}: 1,
        }
        arrays = {
            lambda: {"$size": self._one(0, 0, 1, 2, 2.0, 3)}: 3,
            lambda: {"$all": operands()}: 1,
            lambda: {"$elemMatch": element()}: 2,
        }
        boost = 8 if path in ("tags", "items", "mixed") else 1
        return self._weighted(forms | {form: weight * boost for form, weight in arrays.items()})()

    def _condition(self, path):
        is_text = path in _TEXTS or path in ("tags", "items.sku", "mixed")
        if self._chance(0.4 if is_text else 0.02):
            pattern, options = self._pattern()
            return self._one(Regex(pattern, options), {"$regex": pattern, "$options": options})
        return self._operand(path) if self._chance(0.3) else self._operators(path)

    def _clause(self, depth):
        if depth and self._chance(0.17):
            branches = self._some(lambda: self._clauses(depth - 1, 1, 1, 2), 1, 2, 2, 3)
            return {self._one("$or", "$or", "$or", "$and", "$nor"): branches}
        if self._chance(0.12):
            return {"$expr": self._test(2)}
        path = self._one(*_PATHS)
        return {path: self._condition(path)}

    def _clauses(self, depth, *counts):
        return {key: value for _ in range(self._one(*counts)) for key, value in self._clause(depth).items()}

    def _filter(self):
        if self._chance(0.1):
            return {}
        filter_ = {"name": self._regex()} if self._chance(0.15) else self._clauses(2, 1, 1, 1, 1, 2, 2, 3)
        if self.indexes and self._chance(0.25):
            path = next(iter(self._one(*self.indexes)["key"]))
            return {path: self._usual(path) if self._chance(0.6) else self._operators(path)} | filter_
        return filter_

    # $expr. Its text operators are given other types too, on which mongod raises.

    def _term(self, path):
        field = f"${path}"
        if self._chance(0.2):
            field = {"$ifNull": [field, self._one("", "", None, self._literal(path), "$status")]}
        if self._chance(0.3 if path in _TEXTS else 0.02):
            return {self._one("$toLower", "$toLower", "$toUpper"): self._one(field, [field])}
        return field

    def _literal(self, path):
        value = self._operand(path)
        if isinstance(value, str) and self._chance(0.3):
            value = self._one(value.lower(), value.upper())
        return {"$literal": value} if isinstance(value, dict | list | DBRef) or self._chance(0.3) else value

    def _test(self, depth):
        path = self._one(*_SCALARS) if self._chance(0.8) else self._one(*_PATHS)
        text = self._one(*_TEXTS) if self._chance(0.93) else path

        def comparison():
            operands = [self._term(path), self._literal(path) if self._chance(0.85) else self._one("$$REMOVE", "$seq")]
            name = self._one("$eq", "$eq", "$eq", "$ne", "$ne", "$gt", "$gte", "$lt", "$lte")
            return {name: operands[:: self._one(1, 1, 1, -1)]}

        def regex_match():
            pattern, options = self._pattern()
            regex = self._one({"regex": pattern, "options": options}, {"regex": Regex(pattern, options)})
            return {"$regexMatch": {"input": self._term(text), **regex}}

        def position():
            start = self._one([], [], [], [], [1], [0, 6])
            index = {"$indexOfCP": [self._term(text), self._one(*_WORDS, ""), *start]}
            name, number = self._one(("$gte", 0), ("$gt", -1), ("$ne", -1), ("$eq", -1), ("$eq", 0), ("$lt", 3))
            return {name: [index, number]}

        def guarded():
            present, is_string = {"$ne": [f"${text}", "$$REMOVE"]}, {"$eq": [{"$type": f"${text}"}, "string"]}
            return {"$and": [regex_match(), present] if self._chance(0.6) else [is_string, regex_match()]}

        forms = {
            comparison: 30,
            regex_match: 14,
            guarded: 8,
            position: 10,
            lambda: {"$in": [self._term(path), self._some(lambda: self._literal(path), 0, 1, 2, 4)]}: 10,
            lambda: {"$in": [self._literal("tags"), self._one("$tags", {"$ifNull": ["$tags", []]})]}: 4,
            lambda: self._one(f"${path}", "$active", True, False): 3,
        }
        if depth:
            forms[lambda: {self._one("$and", "$or"): self._some(lambda: self._test(depth - 1), 0, 1, 2, 2, 2, 3)}] = 20
            forms[lambda: {"$not": [self._test(depth - 1)]}] = 7
        return self._weighted(forms)()

    # Reads

    def _sort(self, ties=True):
        if self.indexes and self._chance(0.35):
            keys, way = list(self._one(*self.indexes)["key"].items()), self._one(1, -1)
            sort = {path: way * own for path, own in self._one(keys, keys, keys[:1], keys[-1:])}
        else:
            paths = self._some(
                lambda: self._one(*_SCALARS, "_id") if self._chance(0.85) else self._one(*_SORTED), 1, 1, 2, 3
            )
            sort = {path: self._one(1, -1) for path in paths}
        if not ties or self._chance(0.35):
            # Under a collation, two _ids that differ only in case are a tie.
            sort.setdefault("seq" if self.id_kind == "cased" else "_id", self._one(1, -1))
        return sort

    def _window(self):
        window = {"skip": self._one(0, 1, 3, 10, 20, 60, self.size // 2)} if self._chance(0.4) else {}
        return window | ({"limit": self._one(1, 2, 5, 10, 10, 20, 20, 50, 120)} if self._chance(0.92) else {})

    def _projection(self):
        paths = self._some(lambda: self._one(*_SCALARS, "tags", "mixed", "items.sku", "seq"), 1, 1, 2, 3)
        kept = dict.fromkeys(paths, self._one(1, True))
        return self._one(kept, kept, kept | {"_id": 0}, {"_id": 1}, dict.fromkeys(paths, 0))

    def _hint(self):
        own = [hint for index in self.indexes for hint in (index["key"], index["name"])]
        return self._one(*own, *own, *[{"_id": 1}, "_id_", {"$natural": 1}] * 3, {"$natural": -1}, "no_such_index")

    def _batches(self):
        return {"batchSize": self._one(0, 7, 20, 50, 101, 1000)} if self._chance(0.15) else {}

    def _find(self):
        command = {"find": self.name, "filter": self._filter()}
        if self._chance(0.65):
            command["sort"] = self._sort() if self._chance(0.99) else {"tags.0": 1}
            if self._chance(0.2):  # The range that continues from the last page.
                path, way = next(iter(command["sort"].items()))
                command["filter"] |= {path: {"$gt" if way > 0 else "$lt": self._bound(path)}}
        if self._chance(0.7):
            command |= self._window()
        if self._chance(0.45):
            special = self._one({"tags": {"$slice": 1}}, {"items": {"$elemMatch": {"qty": 1}}}, {"label": "$name"})
            command["projection"] = special if self._chance(0.1) else self._projection()
        return command | ({"singleBatch": True} if command.get("limit") == 1 else self._batches())

    def _lookup(self):
        path = self._one("email", "email", "address.zip", "seq", "name")
        projection = {path: 1, self._one("tenant", "status", "_id"): 1}
        return {"find": self.name, "filter": {path: self._usual(path)}, "projection": projection}

    def _count(self):
        return {"count": self.name, "query": self._filter(), **(self._window() if self._chance(0.3) else {})}

    def _distinct(self):
        key = self._one(*_GROUPED) if self._chance(0.8) else self._one(*_PATHS)
        return {"distinct": self.name, "key": key, "query": self._filter()}

    def _aggregate(self):
        if self._chance(0.05):
            pipeline = self._inner_window()
        else:
            endings = {self._page: 30, self._total: 17, self._groups: 35, self._facets: 18}
            pipeline = [*self._opening(), *self._weighted(endings)()]
        return {"aggregate": self.name, "pipeline": pipeline, "cursor": self._batches()}

    def _opening(self):
        match = {"$match": self._filter()}
        if self._chance(0.7):
            return [match] if match["$match"] or self._chance(0.5) else []
        # Some of these change the fields that the $match reads, so that it may not be moved.
        changed = self._one(*(path for path in match["$match"] if not path.startswith(("$", "_"))), "status", "label")
        value = self._one("red", 1, "$name", "$$REMOVE", {"$ifNull": ["$status", "open"]}, {"$toUpper": "$email"})
        before = {
            lambda: {"$match": self._filter()}: 6,
            lambda: {"$sort": self._sort(ties=False)}: 5,
            lambda: {"$project": self._projection()}: 2,
            lambda: {"$project": {"name": 1, "status": 1, "price": 1, "seq": 1, "tenant": "$address.zip"}}: 1,
            lambda: {"$unset": self._one("items", "mixed", "address.city", changed)}: 2,
            lambda: {self._one("$addFields", "$set"): {self._one("label", changed): value}}: 5,
            lambda: {"$unwind": "$tags"}: 1,
        }
        return [*self._some(lambda: self._weighted(before)(), 1, 1, 2), match]

    def _window_stages(self):
        stages = [{f"${name}": number} for name, number in self._window().items()]
        return stages[:: self._one(1, 1, 1, 1, -1)]

    def _page(self):
        stages = [{"$sort": self._sort()}] if self._chance(0.75) else []
        rest = [self._window_stages() if self._chance(0.8) else []]
        if self._chance(0.35):
            rest.append([self._one({"$project": self._projection()}, {"$addFields": {"label": "$status"}})])
        return stages + [stage for part in rest[:: self._one(1, 1, -1)] for stage in part]

    def _total(self):
        total = self._one({"$count": "n"}, {"$group": {"_id": self._one(1, None), "n": {"$sum": 1}}})
        return [*(self._window_stages() if self._chance(0.2) else []), total]

    def _groups(self):
        path, stages = self._one(*_GROUPED), []
        if self._chance(0.75 if path in _ARRAYS else 0.12):
            unwound = f"${path.split('.')[0] if self._chance(0.85) else path}"
            keeping = {"path": unwound, "preserveNullAndEmptyArrays": self._chance(0.8)}
            stages.append({"$unwind": self._one(unwound, unwound, keeping)})
        key = f"${path}" if self._chance(0.85) else self._one({"a": f"${path}"}, {"a": f"${path}", "b": "$active"})
        if isinstance(key, str) and self._chance(0.4):
            stages.append({"$sortByCount": key})
        else:
            count = self._one(*[{"$sum": 1}] * 8, {"$count": {}}, {"$sum": Int64(1)}, {"$sum": 1.0}, {"$sum": "$seq"})
            stages.append({"$group": {"_id": key, "count": count}})
            if self._chance(0.1):
                stages.append(self._one({"$match": {"count": {"$gt": 2}}}, {"$match": {"_id": {"$ne": None}}}))
            if self._chance(0.5):
                stages.append({"$sort": self._one({"count": -1}, {"_id": 1}, {"count": -1, "_id": 1}, {"_id": -1})})
        if self._chance(0.3):
            stages.append({"$limit": self._one(1, 3, 10)})
        renamed = {"$project": {"_id": 0, "value": "$_id", "count": 1}}
        return stages + self._one(*[[]] * 12, [renamed], [{"$count": "n"}])

    def _facets(self):
        def branch():
            narrowed = [{"$match": self._filter()}] if self._chance(0.15) else []
            return narrowed + self._one(self._groups, self._groups, self._page, self._total)()

        branches = {"rows": self._page(), "total": self._total()} if self._chance(0.75) else {"first": branch()}
        branches |= {f"facet{n}": branch() for n in range(self._one(0, 0, 1, 2))}
        return [{"$facet": {name: stages or [{"$limit": 5}] for name, stages in branches.items()}}]

    def _inner_window(self):
        sort = [{"$sort": self._sort(ties=False)}] if self._chance(0.7) else []
        later = self._one(self._groups, self._page, self._facets, lambda: [{"$match": self._filter()}])()
        return [{"$match": self._filter()}, *sort, {"$limit": self._one(5, 40)}, *later]

    # Writes

    def _write(self):
        def by_id():
            return {"_id": self._usual("_id")}

        def change():
            name = self._one("name", "name", "status", "price", "tags", "active", "mixed", "address", "owner")
            others = [{"$unset": {name: 1}}, {"$inc": {"price": 1}}, {"$push": {"tags": self._usual("tags")}}]
            return {"$set": {name: self._stored(name)}} if self._chance(0.7) else self._one(*others)

        def insert():
            return {"insert": self.name, "documents": self._some(lambda: self._document(self._new_id()), 1, 1, 3, 20)}

        def update(filter_, new, **options):
            return {"update": self.name, "updates": [{"q": filter_, "u": new, **options}]}

        def replace():
            filter_ = by_id()
            return update(filter_, self._document(filter_["_id"]), upsert=True)

        def delete(filter_):
            return {"delete": self.name, "deletes": [{"q": filter_, "limit": int("_id" in filter_)}]}

        writes = {
            insert: 25,
            replace: 15,
            lambda: update(by_id(), change()): 35,
            lambda: update({"status": self._usual("status"), "tenant": self._usual("tenant")}, change(), multi=True): 5,
            lambda: update({"tenant": self._usual("tenant")}, change(), multi=self._chance(0.5)): 25,
            lambda: delete(by_id()): 16,
            lambda: delete({"address.zip": self._usual("address.zip")}): 4,
        }
        return self._weighted(writes)() | {"writeConcern": {"w": self._one(1, 1, 1, "majority")}}
