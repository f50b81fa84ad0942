import logging

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("harness")

from harness import deadlines  # noqa: E402
from harness.graphs import WireGraph  # noqa: E402
from harness.keys import WireKeys  # noqa: E402
from harness.mongod import Mongod, replica_set  # noqa: E402
from harness.oracle import Pair  # noqa: E402
from harness.proxy import Faults, ThreadedProxy  # noqa: E402
from hotfield.cache.documents.partition import BucketLimits  # noqa: E402
from hotfield.kernels.cpu.device import CpuDevice  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
deadlines.lengthen()


@pytest.fixture
def real_deadlines(monkeypatch):
    for (module, name), seconds in deadlines.REAL.items():
        monkeypatch.setattr(module, name, seconds)


@pytest.fixture(autouse=True)
def faults():
    """A test fails if the proxy logged an exception, even though the client saw the right answer."""
    handler = Faults()
    logging.getLogger().addHandler(handler)
    yield handler.seen
    logging.getLogger().removeHandler(handler)
    assert not handler.seen


@pytest.fixture(autouse=True)
def small_collections_wait_too():
    """Test collections stand for large ones, whose reads wait for the stream and are served."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hotfield.proxy.feeds.freshness.QUICK_SCAN_DOCUMENTS", 0)
        yield


@pytest.fixture(scope="session")
def cpu():
    device = CpuDevice("cpu:0", threads=2)
    yield device
    device.close()


@pytest.fixture(scope="session")
def mongod(tmp_path_factory):
    with replica_set(tmp_path_factory.mktemp("mongod")) as (member,):
        yield member


@pytest.fixture(scope="session")
def direct(mongod):
    with mongod.client(retryReads=False, retryWrites=False) as client:
        yield client


@pytest.fixture(scope="session")
def proxy(mongod):
    """Three devices and small buckets, so that every test crosses splits and placement."""
    with ThreadedProxy(mongod.uri, devices="cpu:3", bucket_limits=BucketLimits(values=64)) as running:
        yield running


@pytest.fixture(scope="session")
def proxied(proxy):
    with proxy.client() as client:
        yield client


@pytest.fixture
def new_pair(direct, proxied):
    """Makes collections, and drops them and their caches afterwards, so that no later proxy loads those."""
    made = []

    def make():
        made.append(Pair(direct, proxied))
        return made[-1]

    yield make
    for both in made:
        both.discard()


@pytest.fixture
def pair(new_pair):
    return new_pair()


@pytest.fixture(scope="session")
def standalone(tmp_path_factory):
    with Mongod(tmp_path_factory.mktemp("standalone")) as server:
        yield server


@pytest.fixture
def new_graph(proxied):
    """Makes graphs that are not created yet, and drops them afterwards."""
    made = []

    def make(*arguments, client=proxied, **options):
        made.append(WireGraph(client, *arguments, **options))
        return made[-1]

    yield make
    for graph in made:
        graph.discard()


@pytest.fixture
def kv(pair):
    cache = WireKeys(pair)
    yield cache
    cache.discard()
