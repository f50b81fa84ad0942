"""Regex finds give mongod's documents through the proxy."""

import pytest
from bson import Code, ObjectId, Regex
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import patterns
from harness.mongod import major_version
from harness.oracle import Pair, outcome, raw, raw_string, symbol
from harness.public_data import pcre_cases
from hotfield.cache.documents.encoding import MAX_VALUE_BYTES


def regex(pattern, options=""):
    return {"s": {"$regex": pattern, "$options": options}}


@pytest.fixture(scope="module")
def subjects(direct, proxied):
    both = Pair(direct, proxied).load(({"s": subject} for subject in patterns.SUBJECTS), "s")
    yield both
    both.discard()


def test_mongod_examines_only_the_matches(pair):
    pair.load(({"s": f"line {n}"} for n in range(5000)), "s")
    query = regex("NE 12.4", "i")
    assert len(pair.ids(query)) == 10
    assert pair.examined(lambda comment: list(pair.direct.find(query, comment=comment))) == 5000
    assert pair.examined(lambda comment: list(pair.proxied.find(query, comment=comment))) == 10


def test_regular_patterns_are_served_with_no_false_candidate(subjects):
    for pattern, options in patterns.EXACT:
        found = subjects.same(regex(pattern, options), served=True)
        assert subjects.explain(regex(pattern, options))["executionStats"]["totalDocsExamined"] == len(found)


def test_other_patterns_give_mongods_answers(subjects):
    for pattern, options in patterns.INEXACT:
        assert isinstance(subjects.same(regex(pattern, options)), list)


def test_invalid_patterns_get_mongods_error(subjects):
    for pattern in patterns.INVALID:
        if major_version() == 6:
            assert subjects.same(regex(pattern), served=False)[0] == 51091
        else:  # PCRE2 accepts some of them.
            subjects.same(regex(pattern))


@pytest.mark.parametrize(
    "condition",
    [
        *({"$regex": "a", "$options": options} for options in ["g", "l", "I", "i\0", None, 1]),
        *({"$regex": value} for value in ["a\0b", 1, None]),
        {"$regex": Regex("a", "i"), "$options": "m"},
        {"$options": "m", "$regex": Regex("a", "i")},
        {"$regex": Regex("a", "i"), "$options": ""},
        {"$options": "i"},
        {"$in": [{"$regex": "a"}]},
        {"$in": [Regex("(")]},
        {"$in": "a"},
        {"$regex": "a", "$ne": Regex("a")},
        {"$regex": "a", "$not": "a"},
        {"$regex": "a", "$bogus": 1},
        raw(("$regex", raw_string(b"\xff"))),
        raw(("$regex", symbol("a"))),
    ],
    ids=repr,
)
def test_invalid_conditions_get_mongods_error(subjects, condition):
    assert isinstance(subjects.same({"s": condition}, served=False), tuple)


def test_ways_of_writing_a_regex(pair):
    values = ["a", "A", "b", None, 1, ["a", "b"], [], Regex("a"), Regex("a", "i"), [Regex("b")], Code("a"), b"a"]
    others = [{}, {"s": ObjectId("a" * 24)}, raw(("_id", 50), ("s", symbol("a")))]
    pair.load([*({"s": value} for value in values), *others], "s")
    for condition in [
        *[Regex("a"), Regex("a", "iu"), {"$regex": Regex("a"), "$options": "i"}, {"$regex": Regex("a", "i")}],
        *[{"$options": "", "$regex": Regex("a", "i")}, {"$regex": "a", "$options": "ii"}, {"$regex": "a", "$ne": "b"}],
        *[{"$in": [Regex("a"), "b"]}, {"$in": [Regex("^b"), Regex("A")]}, {"$in": []}],
    ]:
        pair.same({"s": condition}, served=True)
    for condition in [
        *[{"$in": [Regex("a"), None]}, {"$nin": [Regex("a")]}, {"$not": Regex("a")}, {"$eq": Regex("a")}],
        *[{"$all": [Regex("a"), Regex("b")]}, {"$all": []}, {"$elemMatch": {"$regex": "a"}}],
        *[{"$elemMatch": {"$not": Regex("a")}}, {"$not": {"$eq": Regex("a")}}, raw(("$regex", "a"), ("$regex", "b"))],
    ]:
        assert isinstance(pair.same({"s": condition}), list)


def test_text_that_a_column_cannot_hold_is_left_to_mongod(pair):
    broken = [b"abc\xff", b"\xffabc", b"abc\xc3", b"abc\xc0\x80", b"abc\xed\xa0\x80", b"abc\xf4\x90\x80\x80"]
    long = "x" * MAX_VALUE_BYTES
    documents = [raw(("_id", 100 + n), ("s", raw_string(value))) for n, value in enumerate(broken)]
    pair.load([{"s": "abc\uffff"}, {"s": long + "abc"}, {"s": long[3:] + "abc"}, *documents], "s")
    assert pair.ids({"s": Regex("abc")}) == [0, 1, 2]
    assert pair.ids({"s": long + "abc"}) == [1]
    assert len(pair.same({"s": raw(("$eq", raw_string(broken[0])))}, served=True)) == 1


def test_pcre_giving_up_is_not_corrected(pair):
    pair.load([{"s": "a" * 10}, {"s": "a" * 20_000}, {"s": "a e z " + "the lazy cat " * 200}], "s")
    for query in [regex("^(a|b)*$"), regex(".*a.*e.*z.*", "i"), regex("^(a+)+b|z"), regex(r"^(\w+ ?)+$")]:
        pair.same(query, served=True)
    pair.same({"s": {"$not": Regex("^(a|b)*$")}})


def test_answers_that_depend_on_an_index(pair):
    values = ["", "a", "ab", "abb", "aB", "b", "x\nab", "caf", "café", "a|b"]
    pair.load([*({"s": v} for v in values), raw(("_id", 99), ("s", raw_string(b"ab\xff")))], "s")
    pair.proxied.create_index("s")
    pair.await_serving(regex("b$"))
    for pattern in [
        "^ab{0}",
        "^ab{0,1}",
        "^café?",
        "^café*",
        r"^ab\E?",
        "^ab(?#c)?",
        "^ab",
        r"\Aab",
        r"^\Qab\E",
        r"^a\|b",
    ]:
        pair.same(regex(pattern), served=False)
        pair.same({"$or": [regex(pattern), regex("^zz")]}, served=False)
    for query in [regex("^ab", "i"), regex("^ab{0}|b"), regex("^.b"), regex("^[a]b{0,1}")]:
        pair.same(query, served=True)


def test_arrays_of_many_strings(pair):
    pair.load(({"s": [f"w{(n + k) % 997}" for k in range(130)]} for n in range(0, 3000, 5)), "s")
    assert len(pair.ids(regex("^w99[0-3]$"))) == len(set(pair.ids(regex("^w99[0-3]$")))) > 0
    assert pair.report(regex(r"w10[\s\S]*w11"))["candidates"] == 0


@pytest.mark.slow
def test_pcre_cases(pair):
    cases = pcre_cases()
    pair.load(({"case": n, "s": subject} for n, case in enumerate(cases) for subject in case["subjects"]), "s")
    for n, case in enumerate(cases):
        query = {"case": n, **regex(case["pattern"], case["options"])}
        found = [document["s"] for document in pair.proxied.find(query).sort("_id")]
        assert found == [s for s, matches in zip(case["subjects"], case["matches"], strict=True) if matches], case
    assert pair.status()["served"] > 0.6 * len(cases)  # Most of the rest match a third of all subjects.


def test_random_patterns_over_random_documents(pair):
    pair.load([{"s": "a"}], "s")

    @settings(max_examples=120)
    @given(
        st.lists(patterns.texts | st.lists(patterns.texts, max_size=3), min_size=5, max_size=20),
        st.lists(st.builds(regex, patterns.patterns, patterns.options), min_size=4, max_size=4),
    )
    def check(values, queries):
        pair.proxied.delete_many({})
        pair.proxied.insert_many({"s": value} for value in values)
        pair.proxied.update_many({}, [{"$set": {"s": "$s", "n": 1}}])  # Makes finds wait for the stream.
        for query in queries:
            assert outcome(pair.proxied, query) == outcome(pair.direct, query)

    check()
    assert pair.status()["served"] > 200
