"""Both BSON readers agree with PyMongo's on good input, and on any input raise only MalformedBson."""

import contextlib

import bson
import numpy as np
from bson import Code, DatetimeMS, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp
from hypothesis import given, settings
from hypothesis import strategies as st

from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.documents.paths import END, KIND, START, locate_elements
from hotfield.cache.documents.store import DocumentStore
from hotfield.cache.placement import Placement
from hotfield.cache.rawbson.elements import document_of, elements, elements_of
from hotfield.cache.rawbson.kinds import MalformedBson

names = st.sampled_from(["a", "b", "0", "", "é"])
scalars = st.one_of(
    st.sampled_from([None, True, MinKey(), MaxKey(), ObjectId(bytes(12)), Timestamp(1, 2), Decimal128("1.5")]),
    st.sampled_from([Regex("", ""), Regex("a+", "i"), Code("f"), Code("f", {"a": 1}), DatetimeMS(-1), Int64(2**60)]),
    *(st.integers(-(2**31), 2**31 - 1), st.floats(), st.text(max_size=5), st.binary(max_size=5)),
)
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3))
documents = st.dictionaries(names, values, max_size=4)


@st.composite
def damaged(draw, intact):
    data = bytearray(draw(intact))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(data) - 1))
        data[at] = draw(st.sampled_from([0, 1, 2, 3, 4, 5, 0x0B, 0x7F, 0x80, 0xFF]))
    return bytes(data[: draw(st.just(len(data)) | st.integers(0, len(data)))])


@given(documents)
def test_good_documents_are_read_whole(document):
    encoded = bson.encode(document)
    read = list(elements(encoded))
    assert [element.name.decode() for element in read] == list(document)
    assert document_of(read) == encoded
    located = locate_elements(np.frombuffer(encoded, np.uint8))
    assert [(row[KIND], encoded[row[START] : row[END]]) for row in located] == [(e.kind, e.value) for e in read]


@settings(max_examples=500)
@given(damaged(documents.map(bson.encode)))
def test_the_python_reader_never_reads_outside_a_document(data):
    def check(document):
        read = list(elements(document))
        assert document_of(read) == document
        for element in read:
            if element.kind in (3, 4):
                check(element.value)

    with contextlib.suppress(MalformedBson):
        check(data)


batches = st.lists(st.tuples(scalars, documents), min_size=1, max_size=4).map(
    lambda rows: elements_of({"batch": [{**document, "_id": id_} for id_, document in rows]})[0].value
)


@settings(max_examples=500)
@given(damaged(batches))
def test_the_compiled_reader_takes_a_batch_or_refuses_it(cpu, batch):
    store = DocumentStore(["a", "a.b", "b.0.a"], Placement([cpu]), BucketLimits(values=2))
    with contextlib.suppress(MalformedBson):
        count = store.put(batch)
        store.publish()
        assert store.snapshot.documents <= count
        ids = store.snapshot.rows.ids_of(np.arange(count, dtype=np.uint32)).array()
        assert all(element.value in batch for element in elements(ids))
