"""What earlier releases stored opens whole. Each fixture was written by ``hotfield serve`` with its embedded mongod.

It holds ``app.people``, with a document cache and a key-value cache, and the graph ``app.g``, a ring over
``app.follows``. Never write a fixture again: add one for each new format.
"""

import tarfile
from pathlib import Path

import pytest
from bson import Regex

from harness.mongod import major_version, mongod_program
from harness.proxy import ThreadedProxy
from harness.waiting import eventually

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("name", "data_dir", "people", "restored"),
    [("data-directory-1", ".", 200, False), ("saved-state-1", "data", 1200, True)],
)
def test_definitions_data_and_saved_state_open_unchanged(tmp_path, name, data_dir, people, restored):
    if major_version() != 6:
        pytest.skip("the fixtures are of MongoDB 6.0")
    with tarfile.open(FIXTURES / f"{name}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    settings = {"data_dir": tmp_path / data_dir, "mongod": mongod_program(), "state_dir": tmp_path / "state"}
    with ThreadedProxy(None, **settings) as proxy, proxy.client() as client:
        app = client.app

        def caches():
            status = app.command("cacheStatus")
            return [*status["caches"], *status["kv"], *status["graphs"]]

        eventually(lambda: [cache["state"] for cache in caches()] == ["ready"] * 3, 100)
        assert [cache["restored"] for cache in caches()] == [restored] * 3
        assert [caches()[0][option] for option in ("fields", "consistency")] == [["name", "age"], "strict"]
        assert [one["_id"] for one in app.people.find({"name": Regex("SON 17$", "i"), "age": 17})] == [17]
        assert app.people.count_documents({"age": {"$lt": 5}}) == people / 10
        assert caches()[0]["served"] == 2
        app.people.update_one({"_id": 3}, {"$set": {"name": "renamed"}})
        app.follows.delete_one({"a": 5})
        assert app.command("kvGet", "people", keys=["c3", "c4"])["values"] == [
            {"name": "renamed"},
            {"name": "person 4"},
        ]
        assert app.people.find({"name": "person 3"}).to_list() == []
        reached = app.cursor_command("graphSssp", "g", source=people - 1).to_list()
        assert {one["vertex"]: one["distance"] for one in reached} == {people - 1: 0} | {n: 2 * n + 2 for n in range(6)}
