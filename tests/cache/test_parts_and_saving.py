"""Parts that come and go, rows that shrink, and stores that are saved beside writes, all against a dict."""

import functools
import io
import random
import tempfile
from concurrent.futures import ThreadPoolExecutor

import bson
import numpy as np
import pytest
from bson import Regex

from harness import keys
from harness.graphs import StoredGraph, array, check_random_writes, random_edge
from harness.keys import StoredKeys, key_number, random_document
from hotfield.cache.documents import sizing
from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.documents.store import DocumentStore
from hotfield.cache.graphs.edges import EdgeStore
from hotfield.cache.keys.store import KeyValues, Retired
from hotfield.cache.placement import Placement
from hotfield.cache.queries.filters import parse_filter
from hotfield.cache.queries.listing import Listing
from hotfield.cache.queries.search import Search
from hotfield.cache.rawbson.elements import elements_of
from hotfield.cache.saved import Lease, Unusable, read_tree, write_tree
from hotfield.kernels.memory import Budget

FIELDS = ["a", "b", "c", "d"]


@pytest.fixture
def host(cpu):
    return Placement([cpu])


@pytest.fixture
def file():
    with tempfile.TemporaryFile() as opened:
        yield opened


def saved(file, save):
    file.seek(0)
    file.truncate()
    save(lambda tree, _: write_tree(file, tree))
    file.flush()
    return read_tree(file)


class Modelled:
    """Documents have their fields in any order, so a listing shows whether the ranks are right."""

    def __init__(self, placement, seed, fields, size=300):
        self.rng, self.placement, self.size = random.Random(seed), placement, size
        self.documents = {n: self.document(n) for n in range(size)}
        self.store = DocumentStore(fields, placement, BucketLimits(values=16), ngrams=True)
        self.store.put(array(self.documents.values()))
        self.store.finish_loading()
        self.store.publish()

    def document(self, id_):
        values = [self.rng.randrange(9), "".join(self.rng.choices("xy", k=4)), None]
        return {
            "_id": id_,
            **{name: self.rng.choice(values) for name in self.rng.sample(FIELDS, self.rng.choice([3, 4]))},
        }

    def write(self, ids=None, deleting=0.3):
        ids = self.rng.sample(range(self.size + 20), 4) if ids is None else ids
        written = {id_: self.document(id_) for id_ in ids if self.rng.random() >= deleting}
        self.documents = {id_: one for id_, one in self.documents.items() if id_ not in ids} | written
        self.store.replace([elements_of({"": id_})[0].typed_value() for id_ in ids], [array(written.values())])
        self.store.publish()

    def check(self, snapshot=None, documents=None):
        snapshot, documents = snapshot or self.store.snapshot, documents or self.documents
        names = [name.decode() for name in snapshot.columns]
        for name in names:
            clause = parse_filter(bson.encode({"$or": [{name: 3}, {name: Regex("xyx")}]})).clause
            rows = Search(snapshot, self.placement).candidates(clause).possible.rows
            expected = [n for n, one in documents.items() if one.get(name) == 3 or "xyx" in str(one.get(name))]
            assert sorted(bson.decode(snapshot.rows.ids_of(rows).array()).values()) == sorted(expected)
        listed = Listing(list(snapshot.columns), with_id=True).documents(snapshot, snapshot.living.rows, 1 << 30)
        if listed or snapshot is self.store.snapshot:  # An old one may have lost its places.
            projected = ({k: v for k, v in one.items() if k in ("_id", *names)} for one in documents.values())
            assert sorted(one[1:] for one in listed.listed()) == sorted(map(bson.encode, projected))

    def fill(self, fields):
        self.store.begin_filling(fields, {})
        for start in range(0, self.size + 20, 40):
            self.store.fill(array(self.documents[n] for n in range(start, start + 40) if n in self.documents))
            self.write()
            self.check()
        assert self.store.unfilled() == []
        for _ in self.store.finishing():
            self.write()
        self.store.end_filling()
        self.store.publish()


@pytest.mark.parametrize("seed", range(3))
def test_columns_come_and_go_beside_writes_and_old_snapshots_stay_right(host, seed):
    model, kept = Modelled(host, seed, FIELDS[:seed]), []
    for _ in range(6):
        wanted = model.rng.sample(FIELDS, model.rng.randint(1, 4))
        model.fill(wanted)
        kept.append((model.store.snapshot, model.documents))
        model.store.keep_only({name.encode() for name in wanted})
        model.store.publish()
        assert set(model.store.snapshot.columns) == {name.encode() for name in wanted}
        model.check()
        for _ in model.store.compaction():
            model.write()
    for snapshot, documents in kept:
        model.check(snapshot, documents)


def test_the_row_table_shrinks_with_the_data(host):
    model = Modelled(host, 0, FIELDS[:2], size=20_000)
    model.store = DocumentStore(FIELDS[:2], host, BucketLimits(values=4096))
    model.write(range(20_000), deleting=0)
    model.store.finish_loading()
    model.store.publish()
    before, documents = model.store.snapshot, model.documents
    model.write({n for n in range(20_000) if n % 10}, deleting=1)
    for _ in model.store.compaction():
        model.write()
    after = model.store.snapshot
    assert len(after.rows.died) < 0.12 * len(before.rows.died)
    assert after.nbytes < 0.16 * before.nbytes
    model.check()
    model.check(before, documents)


def test_keys_follow_their_rows_when_the_table_shrinks(host, monkeypatch):
    keys.make_everything_large(monkeypatch)
    rng, asked = random.Random(0), [key_number(n) for n in range(400)]
    stored = StoredKeys(host, [random_document(rng, n, key_number(n % 390)) for n in range(400)], columns=["s"])
    stored.write([], deleted=[n for n in range(400) if n % 10])
    list(stored.store.compaction())
    assert stored.store.snapshot.rows.used == 40
    stored.check(asked)
    stored.write([random_document(rng, n, key_number(n)) for n in range(100)], deleted=[200])
    list(stored.store.compaction())
    stored.check(asked)


def test_a_part_that_runs_out_of_memory_is_lost_alone(host):
    def run():
        store = DocumentStore(["small", "large"], host, BucketLimits())
        store.followers["kv"] = values = KeyValues("_id", ["large"], store, host, ThreadPoolExecutor(1))
        store.put(array({"_id": n, "small": n, "large": "x" * 4000} for n in range(500)))
        store.publish()
        return store, values

    store, values = ThreadPoolExecutor(1, initializer=Budget(1_000_000).govern_this_thread).submit(run).result()
    assert (store.lost, list(store.snapshot.columns), store.documents) == ({b"large", "kv"}, [b"small"], 500)
    assert isinstance(values.look_up([array([1])])[0], Retired)


@pytest.mark.parametrize("seed", range(3))
def test_a_store_is_saved_as_it_was_though_writes_go_on(host, file, seed):
    model = Modelled(host, seed, FIELDS[: seed + 1], size=700)
    for _ in range(4):
        save, documents = model.store.saver(), model.documents
        for _ in range(30):
            model.write()
        if model.rng.random() < 0.5:
            list(model.store.compaction())
        model.store, model.documents = DocumentStore([], host, BucketLimits(values=16)), documents
        assert model.store.restore(saved(file, save), FIELDS, {})
        model.check()
        for _ in model.store.compaction():
            model.write()
        model.check()


def test_keys_are_saved_as_they_were_though_writes_go_on(host, file, monkeypatch):
    keys.make_everything_large(monkeypatch)
    stored, rng = keys.check_random_writes(host, 2, size=200, steps=5), random.Random(0)
    new_keys = {None: functools.partial(KeyValues, "k", (), placement=host, background=ThreadPoolExecutor(1))}

    def churn(deleted):
        stored.write([random_document(rng, n, key_number(rng.randrange(900))) for n in range(250, 300)], deleted)
        list(stored.store.compaction())

    for deleted in (range(20), range(250), range(5)):
        save, documents = stored.store.saver(), dict(stored.documents)
        churn(deleted)
        stored.store, stored.documents = DocumentStore([], host, BucketLimits(values=32)), documents
        assert stored.store.restore(saved(file, save), [], new_keys)
        stored.values = stored.store.followers[None]
        stored.check([key_number(n) for n in range(900)])
        churn(range(40, 60))
        stored.check([key_number(n) for n in range(900)])


def test_edge_collections_are_restored_in_any_order(host, file):
    old, rng = check_random_writes(host, 1, 200, 1500, steps=4), random.Random(0)
    new = StoredGraph(host, [{"_id": -1, "a": "first", "b": 150, "w": 1}])
    new.edges, new.stores = old.edges, [EdgeStore(new.graph, "a", "b", "w") for _ in old.stores]
    for index in (1, 0):
        new.stores[index].restore(saved(file, old.stores[index].saver()))
    for direction in ("out", "in", "both"):
        new.check(0, direction)
        new.write([random_edge(rng, id_, 300) for id_ in range(0, 900, 7)], deleted=range(1, 900, 7))


@pytest.mark.parametrize("is_mapped", [False, True])
def test_any_damage_to_a_file_is_noticed(tmp_path, monkeypatch, is_mapped):
    def values_in(data):
        (path := tmp_path / "file").unlink(missing_ok=True)
        path.write_bytes(data)
        with path.open("rb") as file:
            return read_tree(file, Lease.of(file) if is_mapped else None)["nested"][0]["values"].mapped().tolist()

    monkeypatch.setattr("hotfield.cache.saved.MAPPED_BYTES", 1)
    write_tree(written := io.BytesIO(), {"n": 1, "nested": [{"values": np.arange(4).reshape(2, 2)}]})
    sound, padding = written.getvalue(), range(12, 64)
    assert values_in(sound) == [[0, 1], [2, 3]]
    flipped = (sound[:at] + bytes([sound[at] ^ 4]) + sound[at + 1 :] for at in range(len(sound)) if at not in padding)
    for damaged in (*flipped, *(sound[:at] for at in range(len(sound))), sound + bytes(8), bytes(len(sound))):
        with pytest.raises(Unusable):
            values_in(damaged)


def test_an_estimate_is_near_the_real_size(host):
    rng = random.Random(0)
    documents = [{"_id": bson.ObjectId(), "s": "x" * rng.randrange(200), "n": [n, 1]} for n in range(20_000)]
    store = DocumentStore(["s", "n"], host, BucketLimits(), ngrams=True)
    store.put(array(documents))
    store.finish_loading()
    store.publish()
    sizes = sizing.estimate(array(documents[:500]), len(documents), ["s", "n"], ngrams=True)
    assert sizes.rows + sum(sizes.columns.values()) == pytest.approx(store.nbytes, rel=0.05)
