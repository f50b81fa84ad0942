"""A warp runs a DFA over a value for each of its lanes.

Text is read a 32-byte sector for each lane at a time. Four neighbouring lanes load each sector into shared memory, so
no byte that is fetched is fetched again. When only a few long values are left, the whole warp takes each in turn.
"""

from ..addresses import int64s_at
from ..jit import Int64s, UInt16s, signed, unsigned
from ..regex.determinize import DEAD, MATCH, START
from .runtime import cuda, device_function
from .warps import ALL_LANES, BLOCK_THREADS, LANES, from_lane, from_lane_before, lane, lowest, ones, small, votes

CLASS_CELLS = 256  # A table, as these kernels get it, starts with the class of each byte.
_SECTOR = 32
_STRIDE = 5  # Words for each thread. The odd one spreads the threads over the banks of shared memory.
STAGE_WORDS = _STRIDE * BLOCK_THREADS
_FEW_LANES, _LONG_BYTES = 8, 256

Automaton = tuple[UInt16s, int, Int64s]  # The table, its width, and the block's stage.


@device_function
def _load(stage: Int64s, sector: int) -> None:
    """Each lane names the address of its sector, or 0."""
    first_thread, word = signed(cuda.threadIdx.x) - lane(), lane() & 3
    cuda.syncwarp(ALL_LANES)
    for part in range(4):
        owner = 8 * part + (lane() >> 2)
        address = from_lane(sector, owner)
        if address:
            stage[unsigned(_STRIDE * (first_thread + owner) + word)] = int64s_at(address, 4)[unsigned(word)]
    cuda.syncwarp(ALL_LANES)


@device_function
def _steps(automaton: Automaton, state: int, low: int, high: int) -> int:
    """Over these bytes of the lane's sector."""
    cells, width, stage = automaton
    while low < high:
        word = stage[unsigned(_STRIDE * signed(cuda.threadIdx.x) + (low >> 3))] >> 8 * (low & 7)
        stop = min((low | 7) + 1, high)
        while low < stop:
            state = signed(cells[unsigned(CLASS_CELLS + state * width + signed(cells[unsigned(word & 0xFF)]))])
            word >>= 8
            low += 1
    return state


@device_function
def _together(automaton: Automaton, state: int, position: int, end: int) -> int:
    """The state after one value. Each lane takes a sector from a guessed state, and again until the guess is right.

    An automaton for a search soon forgets its state, so two rounds are usually enough.
    """
    while position < end:
        sector = (position & -_SECTOR) + _SECTOR * lane()
        low, high = max(position - sector, 0), min(end - sector, _SECTOR)
        _load(automaton[2], sector if high > 0 else 0)
        guess, given, result, wrong = -1, state, state, 1
        while wrong:
            if given != guess:
                guess, result = given, _steps(automaton, given, low, high)
            given = from_lane_before(small(result), 1)
            given = given if lane() else state
            wrong = votes(high > 0 and given != guess)
            decided = votes(high > 0 and result <= DEAD) & (wrong & -wrong) - 1
            if decided:
                return signed(from_lane(small(result), lowest(decided)))
        state = from_lane(small(result), ones(votes(high > 0)) - 1)
        position = (position & -_SECTOR) + _SECTOR * LANES
    return state


@device_function
def matches(automaton: Automaton, position: int, end: int) -> bool:
    """Whether the value between two addresses does. A lane with no value gives equal ones."""
    state = signed(START)
    while True:
        is_running = position < end and state > DEAD
        running, long = votes(is_running), votes(is_running and end - position > _LONG_BYTES)
        if not running:
            return state == MATCH
        if long and ones(running) <= _FEW_LANES:
            owner = lowest(long)
            last = _together(
                automaton, from_lane(small(state), owner), from_lane(position, owner), from_lane(end, owner)
            )
            if lane() == owner:
                state, position = last, end
        else:
            sector = position & -_SECTOR
            _load(automaton[2], sector if is_running else 0)
            if is_running:
                state = _steps(automaton, state, position - sector, min(end - sector, _SECTOR))
                position = sector + _SECTOR
