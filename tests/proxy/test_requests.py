"""What the parser makes of a pipeline, and what forwarded reads' times teach. No server takes part."""

import bson
import pytest
from bson import Regex

from hotfield.cache.forward import Reason
from hotfield.proxy.reads.request import parse
from hotfield.proxy.reads.timings import Timings

A, B = {"$match": {"a": 1}}, {"$match": {"b": 1}}
JOIN = {"$lookup": {"from": "other", "localField": "k", "foreignField": "_id", "as": "b"}}


def parsed(*stages):
    return parse(bson.encode({"aggregate": "c", "pipeline": list(stages), "cursor": {}}))


@pytest.mark.parametrize(
    ("stages", "moved"),
    [
        ([{"$sort": {"b": 1}}, A, B], ["a", "b"]),
        ([{"$project": {"a": 1}}, {"$match": {"a": 1, "b": 1}}], ["a"]),
        ([{"$project": {"b": 0}}, A, B], ["a"]),
        ([{"$project": {"a": "$b"}}, A], []),
        ([{"$set": {"b.c": 1}}, B, A], ["a"]),
        ([{"$unset": ["a"]}, A, B], ["b"]),
        ([JOIN, {"$unwind": "$b"}, B, A], ["a"]),
        ([{"$limit": 5}, A], []),
        ([{"$group": {"_id": "$a"}}, A], []),
        ([{"$set": {"c": 1}}, {"$match": {"$expr": {"$eq": ["$$ROOT", 1]}}}], []),
        ([{"$set": {"b": 1}}, {"$match": {"$expr": {"$toInt": "$b"}}}, A], []),
    ],
    ids=repr,
)
def test_a_match_moves_only_past_stages_that_leave_its_fields_alone(stages, moved):
    assert [name for filter_ in parsed(*stages).pipeline.filters for name in bson.decode(filter_)] == moved


@pytest.mark.parametrize(
    ("stages", "window", "left"),
    [
        ([{"$skip": 10}, {"$limit": 5}], (10, 5), 0),
        ([{"$limit": 30}, {"$skip": 10}, JOIN, {"$limit": 50}], (10, 20), 0),
        ([{"$limit": 5}, {"$skip": 5}], (0, 5), 1),
        ([{"$unwind": "$a"}, {"$limit": 5}], (0, 0), 2),
        ([{"$limit": 0}], (0, 0), 1),
    ],
    ids=repr,
)
def test_skips_and_limits_make_one_window(stages, window, left):
    pipeline = parsed(A, *stages).pipeline
    assert ((pipeline.skip, pipeline.limit), len(pipeline.rest)) == (window, left)


def history_of(timings, filter_):
    return timings.of("db.c", bson.encode({"find": "c", "filter": filter_}))


def test_reads_of_one_shape_share_a_history():
    timings = Timings(2000)
    assert history_of(timings, {"a": {"$in": [1]}}) is history_of(timings, {"a": {"$in": [7, 8]}})
    assert history_of(timings, {"a": 1}) is not history_of(timings, {"b": 1})
    for write in (Regex, lambda pattern: {"$regex": pattern}):
        assert history_of(timings, {"a": write("x")}) is history_of(timings, {"a": write("other")})
        assert history_of(timings, {"a": write("x")}) is not history_of(timings, {"a": write("^x")})


def test_a_quick_shape_is_trusted_until_it_is_slow_and_then_for_longer():
    history = history_of(Timings(2000), {"a": 1})
    for streak in (8, 32):
        for _ in range(streak):
            assert not history.is_quick
            history.note_forwarded(Reason.INDEXED, 0.001)
        assert history.is_quick
        history.note_forwarded(Reason.INDEXED, 0.5)


def test_a_pattern_that_soon_reached_its_limit_earns_only_a_trial():
    history = history_of(Timings(2000), {"a": Regex("x")})
    for _ in range(100):
        history.note_forwarded(Reason.QUICK, 0.001)
    assert history.favours_trial and not history.is_quick
    history.note_failed_trial()
    for _ in range(32):
        assert not history.favours_trial
        history.note_forwarded(Reason.QUICK, 0.001)
    assert history.favours_trial


def test_two_slow_reads_correct_the_estimate_for_a_while():
    history = history_of(Timings(2000), {"a": 1})
    history.note_forwarded(Reason.INDEXED, 0.5)
    assert history.measured_cost == 0
    history.note_forwarded(Reason.INDEXED, 0.25)
    for _ in range(16):
        assert history.measured_cost == 250_000
        history.note_served(False, 0)
    assert history.measured_cost == 0
