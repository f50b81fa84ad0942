import pytest

from harness import programs
from hotfield.kernels.programs.engine import Engine, blocks_of


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("check", programs.CHECKS)
def test_shared_cases(cpu, check, count):
    check([cpu] * count, scale=2000)


@pytest.mark.parametrize(("vertices", "width"), [(1, 2), (2, 1)])
def test_a_message_to_no_vertex_or_of_another_width_is_an_error(cpu, vertices, width):
    engine = Engine([cpu], blocks_of(vertices, [], [], []), columns=2, width=width)
    with engine, pytest.raises(ValueError, match="does not exist, or sent a message of another width"):
        engine.step(programs.flood, everyone=True)


def test_bad_edges_and_columns_are_refused(cpu):
    with pytest.raises(ValueError, match="among the 2 vertices"):
        blocks_of(2, [0], [2], [1])
    with Engine([cpu], blocks_of(2, [], [], []), 1, 1) as engine, pytest.raises(ValueError, match="no column 1"):
        engine.values(1)
