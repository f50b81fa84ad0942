"""Traversals and components on several threads, against SciPy, in graphs whose shapes take different paths."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse import csgraph

from hotfield.kernels.cpu import crew as crews
from hotfield.kernels.graph import leaps, route, sssp
from hotfield.kernels.graph.adjacency import Adjacency, layers_of
from hotfield.kernels.graph.bfs import Search
from hotfield.kernels.graph.rounds import NEVER
from hotfield.kernels.graph.sampled_components import count_sets, sampled_components

SIDE = 150
VERTICES = SIDE * SIDE + 1


def grid(rng):
    crossings = np.arange(1, VERTICES).reshape(SIDE, SIDE)
    one = np.concatenate([crossings[:, :-1].ravel(), crossings[:-1].ravel()])
    other = np.concatenate([crossings[:, 1:].ravel(), crossings[1:].ravel()])
    return np.array([np.concatenate([one, other]), np.concatenate([other, one])])


def skewed(rng):
    return 1 + ((VERTICES - 1) * rng.random((2, 6 * VERTICES)) ** 5).astype(int)


SHAPES = {
    "grid": grid,
    "shuffled grid": lambda rng: np.append(0, 1 + rng.permutation(VERTICES - 1))[grid(rng)],
    "grid with hubs": lambda rng: np.hstack([grid(rng), [rng.choice([9000, 9200], 20_000), skewed(rng)[0, :20_000]]]),
    "uniform": lambda rng: rng.integers(1, VERTICES, (2, 8 * VERTICES)),
    "skewed": skewed,
    "islands": lambda rng: rng.integers(1, VERTICES, (2, VERTICES * 2 // 5)),
    "path": lambda rng: np.array([np.arange(1, VERTICES - 1), np.arange(2, VERTICES)]),
}
WEIGHTS = {
    "even": lambda rng, count: rng.random(count),
    "ties and zeros": lambda rng, count: rng.choice([0.0, -0.0, 1, 1, 2, 3], count),
    "tenths, whose sums depend on their order": lambda rng, count: rng.integers(1, 4, count) / 10,
    "of every size": lambda rng, count: 10 ** rng.uniform(-12, 12, count),
}


class Sample:
    """Two collections, with a hole at the start of some lists."""

    def __init__(self, shape, weigh=WEIGHTS["even"], seed=0):
        rng = np.random.default_rng(seed)
        ends = rng.permutation(np.unique(SHAPES[shape](rng), axis=1), axis=1)
        weights = weigh(rng, ends.shape[1])
        self.matrix = scipy.sparse.csr_array((weights + 0.0, tuple(ends)), (VERTICES, VERTICES))
        self.sources = [int(ends[0].min()), *rng.choice(ends[0], 2).tolist()]
        parts = [slice(0, 100), slice(100, None)]
        self.out, self.into = (
            [self._lists(*way[:, part], weights[part]) for part in parts] for way in (ends, ends[::-1])
        )

    @staticmethod
    def _lists(owners, others, weights):
        holes = owners[::7]
        owners, others, weights = np.append(holes, owners), np.append(0 * holes, others), np.append(0 * holes, weights)
        return Adjacency.of(owners, others, owners.max() + 1)._replace(
            weights=weights[np.argsort(owners, kind="stable")]
        )


@pytest.fixture(params=[1, 4])
def crew(request, monkeypatch):
    monkeypatch.setattr(crews, "LARGE_ROUND", 3000)
    monkeypatch.setattr(sssp, "STEPS_BEFORE_LEAPS", 2)
    monkeypatch.setattr(leaps, "LEAST_WAITING", 8)
    with ThreadPoolExecutor(request.param) as pool:
        yield crews.Crew(pool, request.param)


@pytest.mark.parametrize("shape", SHAPES)
def test_depths(crew, shape):
    graph = Sample(shape)
    search = Search(layers_of(graph.out), layers_of(graph.into), VERTICES, lambda: None, crew=crew)
    for source in graph.sources:
        vertices, depths = search.run(np.array([source], np.uint32), NEVER)
        expected = csgraph.dijkstra(graph.matrix, indices=source, unweighted=True)
        assert sorted(vertices) == np.flatnonzero(expected < np.inf).tolist()
        assert depths.tolist() == expected[vertices].tolist() == sorted(depths)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_distances(crew, shape, weights):
    graph = Sample(shape, WEIGHTS[weights])
    for source in graph.sources:
        found = sssp.distances_from(source, layers_of(graph.out), VERTICES, lambda: None, crew=crew)
        expected = csgraph.dijkstra(graph.matrix, indices=source)
        assert found.tobytes() == expected.tobytes()
        assert sssp.extent_of(found) == (np.isfinite(expected).sum(), expected[np.isfinite(expected)].max())


@pytest.mark.parametrize("weights", [*WEIGHTS, None])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_search_from_both_ends_gives_the_very_distance(shape, weights):
    graph, rng = Sample(shape, WEIGHTS.get(weights, lambda _, count: np.ones(count))), np.random.default_rng(0)
    sides = [[one if weights else one.frozen() for one in side] for side in (graph.out, graph.into)]
    source, layers = graph.sources[1], tuple(map(layers_of, sides))
    expected = csgraph.dijkstra(graph.matrix, indices=source)
    for goal in [source, *rng.choice(np.flatnonzero(expected < np.inf), 8).tolist(), *rng.integers(1, VERTICES, 4)]:
        path, cost, _ = route.cheapest_path(source, int(goal), layers, VERTICES, route.NO_ESTIMATE, lambda: None)
        assert (cost if len(path) else np.inf) == expected[goal]
        if len(path) > 1:
            assert (path[0], path[-1], np.cumsum(graph.matrix[path[:-1], path[1:]])[-1]) == (source, goal, cost)


def test_a_path_in_a_small_world_reaches_few_vertices():
    graph = Sample("uniform")
    layers = layers_of(graph.out), layers_of(graph.into)
    path, _, visited = route.cheapest_path(*graph.sources[1:], layers, VERTICES, route.NO_ESTIMATE, lambda: None)
    assert 1 < len(path) < visited < VERTICES / 4


def test_a_road_map_is_searched_in_leaps(monkeypatch):
    graph, taken, real = Sample("grid"), [], leaps.Leaps.take_one
    monkeypatch.setattr(leaps, "LEAST_WAITING", 64)
    monkeypatch.setattr(leaps.Leaps, "take_one", lambda self: taken.append(self) or real(self))
    with ThreadPoolExecutor(2) as pool:
        found = sssp.distances_from(1, layers_of(graph.out), VERTICES, lambda: None, crew=crews.Crew(pool, 2))
    assert (found == csgraph.dijkstra(graph.matrix, indices=1)).all()
    assert len(taken) > 1


@pytest.mark.parametrize("shape", SHAPES)
def test_components(crew, shape):
    graph = Sample(shape)
    parents, has_edge = sampled_components(layers_of(graph.out, graph.into), VERTICES, crew)
    figures, names = count_sets(parents, has_edge, crew), csgraph.connected_components(graph.matrix, directed=False)[1]
    used = np.unique(graph.matrix.tocoo().coords)
    sizes = np.unique(names[used], return_counts=True)[1]
    assert np.flatnonzero(has_edge).tolist() == used.tolist()
    assert parents.tolist() == np.unique(names, return_index=True)[1][names].tolist()
    assert figures == (len(used), len(sizes), sizes.max())


def test_a_crew_leaves_a_thread_for_scans_however_many_queries_call_it():
    with ThreadPoolExecutor(3) as pool, ThreadPoolExecutor(4) as queries:
        crew, working, is_over = crews.Crew(pool, 3), [], False

        def work():
            working.append(None)
            while not is_over:
                time.sleep(0.001)

        running = [queries.submit(crew.together, work) for _ in range(4)]
        try:
            while len(working) < 6:
                time.sleep(0.001)
            assert pool.submit(len, working).result(10) == 6
        finally:
            is_over = True
        assert [one.result() for one in running] == [None] * 4


def test_a_helpers_error_reaches_the_caller_and_its_place_is_free_again():
    with ThreadPoolExecutor(2) as pool:
        crew = crews.Crew(pool, 2)
        for _ in range(2):
            meeting, caller = threading.Barrier(2, timeout=10), threading.current_thread()

            def work(meeting=meeting, caller=caller):
                meeting.wait()
                if threading.current_thread() is not caller:
                    raise ValueError("in the helper")

            with pytest.raises(ValueError, match="in the helper"):
                crew.together(work)


def test_work_for_which_no_thread_could_start_never_runs(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    with ThreadPoolExecutor(2) as pool:
        runs = []
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="new thread"):
            patch.setattr(threading.Thread, "start", refuse)
            crews.Crew(pool, 2).together(lambda: runs.append(None))
        pool.submit(int).result()
    assert not runs


@pytest.mark.slow
def test_warming_up_loads_every_kernel_of_a_search():
    script = """if True:
        from concurrent.futures import ThreadPoolExecutor
        from hotfield.cache.graphs.warmup import warm_up
        from hotfield.cache.placement import Placement
        from hotfield.kernels.graph import leaps, levels, piles, relax, route, sampled_components, sssp

        warm_up(Placement([]), ThreadPoolExecutor(1))
        shared = levels.push_together, levels.pull_together, levels.collect_together, relax.relax_together
        others = leaps._leap, piles.restart, sssp.extent_of, route._meet, sampled_components._follow_some
        print([one.__name__ for one in (*shared, *others) if not one.signatures])
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "[]\n", run.stderr
