"""A pattern to the programs that kernels run.

The one rule: a value that PCRE matches is matched by every program returned. Time is bounded by counting
work, not by a clock, so a pattern always compiles to the same thing.
"""

import functools
from typing import NamedTuple

from ..signatures import probes_for
from . import literals, nfa, widen
from .determinize import MATCH, START, determinize
from .effort import Effort
from .parse import parse
from .program import Dfa, Program, Windows
from .tree import Node, UnsupportedPattern

MAX_PATTERN_CHARS = 32_768  # mongod refuses a literal of this length.
_MAX_PROGRAMS = 4
_CACHED_PATTERNS = 128  # At worst 1 MiB for each program; usually a few kilobytes.


class Compiled(NamedTuple):
    programs: tuple[Program, ...]  # None at all if the pattern rules out no value.
    widened: bool  # False if the programs match just what a correct regex engine matches.
    effort: Effort | None

    def is_exact(self, length: int) -> bool:
        """Whether PCRE too matches all that the programs do, among values of at most ``length`` bytes."""
        return not self.widened and self.effort is not None and self.effort.is_safe(length)


@functools.lru_cache(maxsize=_CACHED_PATTERNS)
def compile_pattern(pattern: str, options: str) -> Compiled:
    """Raises UnsupportedPattern."""
    if len(pattern) > MAX_PATTERN_CHARS:
        raise UnsupportedPattern(f"more than {MAX_PATTERN_CHARS:,} characters")
    tree, widened, effort = parse(pattern, options)
    programs = []
    for condition in widen.conditions(tree)[:_MAX_PROGRAMS]:
        for attempt in widen.ever_wider(condition):
            try:
                program = _program(attempt)
            except nfa.TooLarge:
                widened = True
                continue
            if program:
                programs.append(program)
            break
    return Compiled(tuple(programs), widened, effort)


def _program(tree: Node) -> Program | None:
    automaton = nfa.build(tree)
    table = determinize(automaton)
    if (table[START, automaton.kinds != nfa.INSIDE_CHAR] == MATCH).all():
        return None
    required = literals.requirements(tree)
    return Program(Dfa(table, automaton.classes), Windows.of(required), literals.prefixes(tree), probes_for(required))
