"""Searches, sorts, counts and listings of random collections, against mongod and with no proxy."""

import datetime
import itertools
import math
import random
import sys
from collections import Counter

import bson
import numpy as np
import pytest
from bson import Binary, Code, DBRef, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp
from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from numba.core.dispatcher import Dispatcher
from pymongo.errors import OperationFailure

from harness import patterns
from hotfield.cache.documents.collation import PLAIN_LOCALES, Collation
from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.documents.paths import projection
from hotfield.cache.documents.store import DocumentStore
from hotfield.cache.forward import Forward
from hotfield.cache.placement import Placement
from hotfield.cache.queries import collated_order, costs, ordering
from hotfield.cache.queries.cells import RECORD_ID
from hotfield.cache.queries.estimate import Estimator
from hotfield.cache.queries.filters import parse_filter
from hotfield.cache.queries.groups import Spread, count_by
from hotfield.cache.queries.listing import Listing
from hotfield.cache.queries.lookup import rows_equal_to
from hotfield.cache.queries.ordering import SortKey, leading
from hotfield.cache.queries.search import Search
from hotfield.cache.queries.warmup import warm_up
from hotfield.cache.rawbson import kinds
from hotfield.cache.rawbson.elements import array_of, document_of, elements, elements_of, fields
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.devices.selftest import self_test
from hotfield.kernels.rowsets import RowSet

SEEDS = range(10)
DOCUMENTS = 150
RAW, LENIENT = (CodecOptions(kind, unicode_decode_error_handler="replace") for kind in (RawBSONDocument, dict))

MISSING = object()
SYMBOL, UNDEFINED = Code, MaxKey()  # PyMongo cannot write those, so ``respelt`` makes them of these.
WORDS = ["", "a", "A", "ab", "aB", "b", "red", "Red shoe", "shoe red", "red\nshoe", "a b", "a-b", "10", "9", "z"]
FOREIGN = [
    "é",
    "É",
    "e",
    "e\u0301",
    "ß",
    "ss",
    "\u212a",
    "k",
    "中",
    "a\0",
    "a\0b",
    "\1a",
    "æ",
    "ae",
    "red é",
    "\u200bb",
]
LONG = [start + end for start in ("x" * 127, "red " * 40, "abcdefgh") for end in ("", "a", "B", "é", " shoe")]
LONG += ["red " * 1500, "red\x7f", "\x7fa"]  # PCRE gives up on the first, and ``respelt`` breaks the others' UTF-8.
INTEGERS = [-1, 0, 1, 2, 3, 10]
NUMBERS = [1.0, Int64(1), 2.5, 0.0, -1.5, 2.0**53, Int64(2**53), Int64(2**53 + 1), Int64(-(2**63)), math.inf, -math.inf]
ODD_NUMBERS = [math.nan, -0.0, *map(Decimal128, ["1", "2.50", "0.1", "NaN", "0", "9007199254740993"])]
OBJECT_IDS = [ObjectId(bytes([first] * 11 + [last])) for first in (0, 7, 255) for last in (0, 255)]
OTHERS = [True, False, Binary(b"", 0), Binary(b"ab", 0), Binary(b"b", 0), Binary(b"a", 5)]
OTHERS += [datetime.datetime(year, 1, 1) for year in (1960, 1970, 2020)]
RARE = [MinKey(), Timestamp(1, 1), Regex("red"), Regex("^a", "i"), {}, {"x": 1}, DBRef("c", 1)]
SYMBOLS = [SYMBOL("a"), SYMBOL("red"), SYMBOL("B")]
SCALARS = [WORDS, WORDS, FOREIGN, LONG, INTEGERS, INTEGERS, NUMBERS, ODD_NUMBERS, OBJECT_IDS, OTHERS, RARE, SYMBOLS]

LAYOUTS = [["a", "b", "d.x"], ["a", "d.x", "d.y", "r.$id"], ["d.x"], ["a"], ["_id", "a", "b"], ["a", "a.0", "d", "d.x"]]
COLLATIONS = [
    *({"locale": "en", "strength": strength} for strength in (1, 2, 3)),
    {"locale": "en", "strength": 1, "caseLevel": True},
    {"locale": "fr", "strength": 2, "numericOrdering": True},
    {"locale": "de", "strength": 2, "alternate": "shifted"},
    {"locale": "sv", "strength": 1},
]
PATTERNS = [
    *[
        "red",
        "^a",
        "^red",
        "b$",
        "",
        "^$",
        "é",
        "k",
        r"\bshoe\b",
        "^[a-z]+$",
        "a|z",
        r"(.)\1",
        "^x+a",
        "^(?:red )*$",
        ".",
    ],
    *[
        "(?=.*red)(?=.*shoe)",
        "^(?=.*red)(?=.*shoe).*$",
        r"(?=.*\bred\b)(?=.*é).+",
        "^(?!.*red)",
        "^(?=.*e)(?!.*shoe).+",
    ],
    *[r"^(?=[\s\S]*red)(?=[\s\S]*shoe)", "(?=.*a)b", "^(?=a).b", "(?=.*)", "(?!.*red)", "^(?=.*shoe)(?=.*^red)"],
]
TYPES = [
    "string",
    "number",
    "null",
    "array",
    "object",
    "int",
    "long",
    "double",
    "decimal",
    "objectId",
    "bool",
    "symbol",
]
COMPARISONS = ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"]


def respelt(document):
    def element(one):
        if one.kind in (kinds.DOCUMENT, kinds.ARRAY):
            return one._replace(value=document_of(map(element, one.children())))
        if one.kind == kinds.STRING:
            return one._replace(value=one.value[:4] + one.value[4:].replace(b"\x7f", b"\xff"))
        return one._replace(kind={kinds.CODE: kinds.SYMBOL, kinds.MAX_KEY: kinds.UNDEFINED}.get(one.kind, one.kind))

    return RawBSONDocument(document_of(map(element, elements(bson.encode(document)))))


def present(**values):
    return {name: value for name, value in values.items() if value is not MISSING}


class Generator:
    """Each collection has only some kinds of value, since one odd value can switch a fast path off."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.fields = LAYOUTS[seed % len(LAYOUTS)]
        self.scalars = [value for some in rng.sample(SCALARS, rng.choice([1, 2, 3, 12])) for value in some]
        self.scalars += WORDS * (seed % 2)
        self.has_symbols = any(isinstance(value, SYMBOL) for value in self.scalars)
        self.nulls = rng.choice([[], [None, MISSING], [None, MISSING], [None, MISSING, UNDEFINED]])
        self.arrays = rng.choice([0, 0, 0.1, 0.5])
        self.id_kinds = rng.sample([int, str, lambda n: ObjectId(b"%012d" % n), lambda n: n + 0.5, self.odd_id], 2)

    def odd_id(self, n):
        return self.rng.choice(
            [{"k": n}, Decimal128(f"{n}.25"), Binary(b"%d" % n), SYMBOL(f"a{n}")][: 3 + self.has_symbols]
        )

    def value(self, depth=0):
        if self.rng.random() < self.arrays / (1 + 4 * depth):
            return [one for _ in range(self.rng.randrange(4)) if (one := self.value(depth + 1)) is not MISSING]
        return self.rng.choice(self.nulls if self.nulls and self.rng.random() < 0.2 / (1 + depth) else self.scalars)

    def nested(self, make, depth=0):
        if self.rng.random() < self.arrays / (1 + 4 * depth):
            return [one for _ in range(self.rng.randrange(3)) if (one := self.nested(make, depth + 1)) is not MISSING]
        return self.value(1) if self.nulls and self.rng.random() < 0.1 else make(depth)

    def document(self, n):
        values = {
            "a": self.value(),
            "b": self.value(),
            "d": self.nested(lambda depth: present(y=self.value(depth), x=self.value(depth))),
            "r": self.nested(lambda _: DBRef("c", self.rng.choice(self.scalars))),
        }
        shuffled = dict(self.rng.sample(list(values.items()), len(values)))
        return respelt({"_id": self.rng.choice(self.id_kinds)(n), "n": n, **present(**shuffled)})

    def field(self):
        return self.rng.choice([*self.fields * 5, "_id", "b"])

    def operand(self):
        rng = self.rng
        value = rng.choice(rng.choice([self.scalars] * 6 + [rng.choice(SCALARS), [None, None, [], [1], "5", 50]]))
        return "red" if isinstance(value, Regex) else value

    def operands(self):
        return [self.operand() for _ in range(self.rng.choice([0, 1, 2, 3, 12]))]

    def regex(self):
        return Regex(self.rng.choice(PATTERNS), self.rng.choice(["", "", "i", "s", "m", "is"]))

    def operators(self, depth=0):
        rng = self.rng
        choices = [
            lambda: {rng.choice(COMPARISONS): self.operand()},
            lambda: {rng.choice(["$gt", "$gte"]): self.operand(), rng.choice(["$lt", "$lte"]): self.operand()},
            lambda: {rng.choice(["$in", "$nin", "$all"]): self.operands() + [self.regex()] * (rng.random() < 0.2)},
            lambda: {"$regex": self.regex()},
            lambda: {"$exists": rng.choice([True, False, 0, 1])},
            lambda: {"$type": rng.choice([rng.choice(TYPES), rng.sample(TYPES, 2), 2, 6, 10, 11])},
            lambda: {"$size": rng.randrange(3)},
            lambda: {"$not": self.operators(depth + 1)},
            lambda: {"$elemMatch": self.operators(depth + 1)},
        ]
        return rng.choice(choices[: 7 if depth > 1 else 9])()

    def filter(self, depth=0):
        rng = self.rng
        choices = [
            *[lambda: {self.field(): self.operators()}] * 5,
            *[lambda: {"$expr": self.test()}] * 4,
            lambda: {self.field(): rng.choice([self.operand(), self.regex()])},
            lambda: {f"{self.field()}.{rng.randrange(3)}": {"$exists": rng.random() < 0.5}},
            lambda: {"d": {"$elemMatch": {"x": self.operators(1), **present(y=rng.choice([MISSING, self.operand()]))}}},
            *[lambda: {rng.choice(["$and", "$or", "$nor"]): [self.filter(depth + 1) for _ in range(2)]}] * 3,
        ]
        return rng.choice(choices[: 12 if depth > 1 else 15])()

    def term(self, wrappers):
        term = "$" + self.field().replace("a.0", "a")
        for name in self.rng.choices(wrappers, k=self.rng.choice([0, 0, 1, 1, 2])):
            term = {name: [term, self.rng.choice(["", "red", None, self.operand()])] if name == "$ifNull" else term}
        return term

    def test(self, depth=0):
        rng, text = self.rng, ["$toLower", "$toUpper", "$toString", "$ifNull"]
        constant, regex, compare = {"$literal": self.operand()}, self.regex(), rng.choice(COMPARISONS)
        choices = [
            lambda: {compare: [self.term(["$ifNull"]), constant][:: rng.choice([1, -1])]},
            lambda: {compare: [self.term(text), rng.choice([constant, {"$toLower": rng.choice(WORDS)}, "$$REMOVE"])]},
            lambda: {"$in": [self.term(text), self.operands()]},
            lambda: {"$in": [constant, rng.choice([self.term(["$ifNull"]), {"$ifNull": [self.term(text), []]}])]},
            lambda: {rng.choice(["$eq", "$ne"]): [{"$type": self.term(text)}, rng.choice([*TYPES, "missing"])]},
            lambda: {compare: [{"$indexOfCP": [self.term(text), rng.choice(WORDS + FOREIGN)]}, rng.randint(-1, 2)]},
            lambda: {"$regexMatch": {"input": self.term(text), "regex": regex}},
            lambda: {"$eq": [{"$regexMatch": {"input": self.term(text), "regex": regex}}, rng.random() < 0.5]},
            lambda: self.term(text),
            lambda: {rng.choice(["$and", "$or"]): [self.test(depth + 1) for _ in range(2)]},
            lambda: {"$not": [self.test(depth + 1)]},
        ]
        return rng.choice(choices[: 9 if depth else 11])()

    def collation(self):
        return self.rng.choice(COLLATIONS) if self.rng.random() < 0.3 else None


class Mirror(Generator):
    """A collection and its store. Tests name a document by its field ``n``, which counts them as they were written."""

    def __init__(self, seed, database, placement, documents=None):
        super().__init__(seed)
        self.fields = ["a"] if documents else self.fields
        self.placement, self.collection = placement, database.get_collection(f"queries{seed}", RAW)
        self.documents = documents or [self.document(n) for n in range(DOCUMENTS)]
        self.collection.insert_many(self.documents)
        self.collection.create_index("n")
        found = self.collection.find({}, projection(self.fields), show_record_id=True)
        read = elements_of({"batch": list(found)})[0].children()
        store = DocumentStore(self.fields, placement, BucketLimits(values=self.rng.choice([16, 1000])), True, True)
        store.put(array_of(read))
        store.finish_loading()
        store.put(array_of(self.rng.sample(read, 20)))  # These leave dead rows.
        store.publish()
        self.snapshot = store.snapshot
        self._numbers = {fields(one.raw)[b"_id"][::2]: n for n, one in enumerate(self.documents)}

    def numbers(self, rows):
        return [self._numbers[id_[::2]] for id_ in elements(self.snapshot.rows.ids_of(rows).array())]

    def some_rows(self):
        rows, share = self.snapshot.living.rows, self.rng.choice([0.04, 0.5, 1])
        return RowSet(rows[np.array([self.rng.random() < share for _ in rows])])

    def unmoved_rows(self):
        """Where 1 and 1.0 make a group, its key is the first that is read. These rows are in mongod's order."""
        return self.some_rows() & RowSet(np.arange(DOCUMENTS, dtype=np.uint32))

    def search(self, collation=None):
        return Search(self.snapshot, self.placement, Collation.of(collation))

    def aggregate(self, rows, *stages, collation=None):
        """The index keeps mongod from looking at any other row."""
        pipeline = [respelt(one) for one in ({"$match": {"n": {"$in": self.numbers(rows.rows)}}}, *stages)]
        return [
            bytes(one.raw)
            for one in self.collection.aggregate(pipeline, hint="n_1", collation=collation, batchSize=1000)
        ]

    def ask(self, rows, stage, collation=None):
        found = self.aggregate(rows, stage, {"$project": {"_id": 0, "n": 1}}, collation=collation)
        return [bson.decode(one)["n"] for one in found]

    def shown(self, numbers):
        return [bson.decode(self.documents[n].raw, LENIENT) for n in sorted(numbers)[:2]]


def compiled_kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("hotfield.")]
    kernels = [one for module in modules for one in vars(module).values() if isinstance(one, Dispatcher)]
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}


@pytest.fixture(scope="module")
def placement():
    """It also checks that a proxy's start leaves nothing for these tests to compile."""
    made = Placement([CpuDevice(f"cpu:{n}", 1) for n in range(2)])
    self_test(made.host)
    warm_up(made)
    warm = compiled_kernels()
    yield made
    made.close()
    assert compiled_kernels() - warm == set()


@pytest.fixture(scope="module", params=SEEDS)
def collection(request, direct, placement):
    made = Mirror(request.param, direct.test, placement)
    yield made, request.param
    made.collection.drop()


@pytest.fixture
def mirror(collection, monkeypatch):
    """It gathers values or scans them at random, and narrows the smallest sorts."""
    made, seed = collection
    made.rng.seed(seed)
    monkeypatch.setattr(costs, "gather_cost", lambda *_: made.rng.choice([-1, math.inf]))
    monkeypatch.setattr(ordering, "_FEW", 4)
    monkeypatch.setattr(collated_order, "_FEW_TIES", 0)
    return made


def check_filter(mirror, filter_, collation, within):
    """Returns whether the cache settled every row."""
    search = mirror.search(collation)
    try:
        clause, raises, _ = parse_filter(respelt(filter_).raw, bool(collation))
        found, may_fail = search.candidates(clause, within), search.candidates(raises, within).possible
    except Forward:
        return False
    rows = mirror.snapshot.living if within is None else within
    assert all(0 <= share <= 1 for share in Estimator(mirror.snapshot.samples.head, DOCUMENTS).share(clause))
    assert not found.sure - found.possible
    assert not found.possible - rows
    try:
        matches = set(mirror.ask(rows - may_fail, {"$match": filter_}, collation))
    except OperationFailure as error:
        pytest.fail(f"{filter_} under {collation} failed on a row that was not foreseen: {error}")
    sure, possible = (set(mirror.numbers((one - may_fail).rows)) for one in (found.sure, found.possible))
    assert not mirror.shown(sure - matches), ("wrongly sure", filter_, collation)
    assert not mirror.shown(matches - possible), ("missed", filter_, collation)
    return sure == possible


def test_mongods_matches_lie_between_the_sure_and_the_possible(mirror):
    settled = 0
    for _ in range(120):
        within = mirror.rng.choice([None, mirror.some_rows()])
        settled += check_filter(mirror, mirror.filter(), mirror.collation(), within)
    assert settled > 10


@pytest.fixture
def subjects(direct, placement):
    texts = [*patterns.SUBJECTS, *map(chr, [*range(0xC0, 0x180), *range(0x391, 0x460)])]
    made = Mirror(-1, direct.test, placement, [respelt({"_id": n, "n": n, "a": text}) for n, text in enumerate(texts)])
    yield made
    made.collection.drop()


def test_no_match_is_sure_where_pcre_may_differ(subjects):
    cased = [(pattern, "i") for pattern in ("[À-Þ]", "[^à-þ]", "[Ā-ſ]", "[^Α-Ω]", "[α-ω]", "[Ѐ-Я]", "^[^а-я]$")]
    for pattern, options in patterns.INEXACT + cased:
        check_filter(subjects, {"a": {"$regex": pattern, "$options": options}}, None, None)


@pytest.mark.parametrize("default", ["red\x7f", "red " * 1500], ids=["not UTF-8", "long"])
def test_a_default_can_fail_an_expression(mirror, default):
    text = {"$ifNull": [f"${mirror.fields[-1]}", default]}
    for test in (
        {"$regexMatch": {"input": text, "regex": "^(?:r|e|d| )*$"}},
        {"$gt": [{"$indexOfCP": [text, "z"]}, -1]},
    ):
        check_filter(mirror, {"$expr": test}, None, None)


def test_a_lookup_finds_just_mongods_matches(mirror):
    for _ in range(15):
        field, value = mirror.field(), mirror.operand()
        (element,) = elements(respelt({"": value}).raw)
        if (rows := rows_equal_to(mirror.snapshot, field.encode(), element, DOCUMENTS)) is not None:
            matches = mirror.ask(mirror.snapshot.living, {"$match": {field: {"$eq": value}}})
            assert sorted(mirror.numbers(rows)) == matches, (field, value)


def test_the_leading_rows_are_mongods_first(mirror):
    rng = mirror.rng
    for _ in range(30):
        names = dict.fromkeys(mirror.field() for _ in range(rng.choice([0, 1, 1, 2])))
        sort = {name: rng.choice([1, -1]) for name in [*names, rng.choice(["_id", "n"])]}
        keys = [SortKey(RECORD_ID if name == "n" else name.encode(), way) for name, way in sort.items()]
        rows, count, collation = mirror.some_rows(), rng.choice([1, 3, 10, 60]), mirror.collation()
        collation = None if mirror.has_symbols else collation  # mongod refuses to sort those under one.
        first = leading(mirror.search(collation), rows, keys, count, has_records=True)
        found, unplaced = mirror.numbers(first.rows), mirror.numbers(first.unplaced.rows)
        expected = mirror.ask(rows - first.unplaced, {"$sort": sort}, collation)[: len(found)]
        assert found == expected if first.is_ordered else sorted(found) == sorted(expected), (sort, collation)
        try:
            wanted = mirror.ask(rows, {"$sort": sort}, collation)[:count]
        except OperationFailure:  # By two arrays.
            with pytest.raises(OperationFailure):
                mirror.ask(first.unplaced, {"$sort": sort}, collation)
        else:
            assert not mirror.shown(set(wanted) - {*found, *unplaced}), (sort, count, collation)


@pytest.mark.parametrize("locale", sorted(PLAIN_LOCALES))
def test_known_weights_are_mongods(direct, locale):
    weights = Collation(locale).weights
    texts = [*weights, *map("".join, itertools.product("acdhijlnsyz -", repeat=2))]
    stages = [{"$documents": [{"s": {"$literal": text}} for text in texts]}]
    stages += [{"$group": {"_id": "$s", "all": {"$push": "$s"}}}, {"$sort": {"_id": 1}}]
    groups = direct.test.aggregate(stages, collation={"locale": locale, "strength": 1, "backwards": False})
    found = [{tuple(map(weights.get, text)) for text in group["all"]} for group in groups]
    assert found == [{one} for one in sorted(set().union(*found))]


def typed(value):
    return value.kind, value.value


@pytest.mark.parametrize("spread", Spread)
def test_counts_by_one_field_are_mongods_groups(mirror, spread):
    for field in [one for one in mirror.fields if "." in one or spread is not Spread.UNWIND_PARENT] * 2:
        rows, parent = mirror.unmoved_rows(), field.partition(".")[0]
        groups = count_by(mirror.search(), rows, [field.encode()], spread, array_depth=1)
        keys, rows = [typed(one) for one in elements(groups.keys[0].values().array())], rows - groups.left
        if spread is Spread.DISTINCT:
            query = {"n": {"$in": mirror.numbers(rows.rows)}}
            reply = mirror.collection.database.command(
                "distinct", mirror.collection.name, key=field, query=query, codec_options=RAW
            )
            assert sorted(keys) == sorted(map(typed, fields(reply.raw)[b"values"].children())), field
            continue
        path = "$" + (parent if spread is Spread.UNWIND_PARENT else field)
        unwind = {"$unwind": {"path": path, "preserveNullAndEmptyArrays": spread is Spread.UNWIND_ALL}}
        group = {"$group": {"_id": f"${field}", "count": {"$sum": 1}}}
        expected = map(fields, mirror.aggregate(rows, *[unwind] * (spread is not Spread.NONE), group))
        counts = sorted(zip(keys, groups.counts.tolist(), strict=True))
        assert counts == sorted((typed(one[b"_id"]), one[b"count"].number()) for one in expected), field


def test_counts_by_several_fields_are_mongods_groups(mirror):
    for size in (0, 2, 2, 3):
        rows, names = mirror.unmoved_rows(), mirror.rng.choices(mirror.fields, k=size)
        groups = count_by(mirror.search(), rows, [name.encode() for name in names], Spread.NONE)
        columns = [
            [
                typed(value) if kind else None
                for kind, value in zip(one.kinds, elements(one.values().array()), strict=True)
            ]
            for one in groups.keys
        ]
        counts = Counter({tuple(key): count for count, *key in zip(groups.counts.tolist(), *columns, strict=True)})
        key = {"$mergeObjects": {f"k{n}": f"${name}" for n, name in enumerate(names)}}
        expected = Counter()
        for one in map(fields, mirror.aggregate(rows - groups.left, {"$group": {"_id": key, "count": {"$sum": 1}}})):
            parts = {name: typed(value) for name, value in fields(one[b"_id"].value).items()}
            expected[tuple(parts.get(b"k%d" % n) for n in range(size))] = one[b"count"].number()
        assert counts == expected, names


def test_listed_documents_are_mongods_projections(mirror):
    names = [name for name in mirror.fields if name not in ("_id", "a.0", "d")]
    for with_id in (True, False):
        chosen = mirror.rng.sample(names, mirror.rng.randint(1, len(names)))
        listing, rows = Listing([name.encode() for name in chosen], with_id), mirror.snapshot.living.rows
        expected = mirror.aggregate(RowSet(rows), {"$project": {"_id": with_id, **dict.fromkeys(chosen, 1)}})
        for index, n in enumerate(mirror.numbers(rows)):
            if listed := listing.documents(mirror.snapshot, rows[index : index + 1], 1 << 20):
                assert [one.value for one in elements(listed.array())] == [expected[n]], mirror.shown([n])
