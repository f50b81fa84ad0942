"""A pattern to the programs that kernels run.

The one rule: a value that PCRE matches is matched by every program returned. Time is bounded by counting
work, not by a clock, so a pattern always compiles to the same thing.
"""

import functools
import re
from dataclasses import dataclass

from ..buckets import SEPARATOR
from . import literals, nfa, widen
from .charset import Ranges
from .determinize import MATCH, START, determinize
from .effort import Effort
from .folding import Case, before_case_change
from .lookaheads import Lookaheads, leading_lookaheads
from .parse import parse
from .program import Program, Windows
from .tree import EMPTY, Chars, Node, UnsupportedPattern, with_chars
from .words import program_for_text

MAX_PATTERN_CHARS = 32_768  # mongod refuses a literal of this length.
_MAX_PROGRAMS = 8
_CACHED_PATTERNS = 128  # At worst 1 MiB for each program; usually a few kilobytes.
_PLAIN = re.compile(rb"(?:[^\\({]|\\[\WAbdswzQE]|\((?![?*])|\(\?(?:i\)|:)){0,64}")
_ESCAPED = re.compile(rb"\\[^dsw]", re.DOTALL)
_MOST_SETS, _MOST_SPECIALS = 5, 8  # Each set, branch or quantifier can multiply a DFA's states.
_NO_EFFORT = Effort(EMPTY, 0, False)


@dataclass(frozen=True)
class Compiled:
    programs: tuple[Program, ...]  # None at all if the pattern rules out no value.
    effort: Effort | None  # None if PCRE's work has no known bound.
    is_faithful: bool  # PCRE matches all that the programs do, but for what these two and its limits take away:
    uncertain: Ranges  # Characters that only some servers match.
    lookaheads: Lookaheads | None

    def is_exact(self, length: int) -> bool:
        """Whether PCRE too matches all that the programs do, among any values of at most ``length`` bytes."""
        plain = self.is_faithful and not self.uncertain and not self.lookaheads
        return plain and self.effort is not None and self.effort.is_safe(length)

    @functools.cached_property
    def lookahead_programs(self) -> list[tuple[Program | None, bool]] | None:
        """For the parts of ``lookaheads``, with None for one that any value matches. None if one is too large."""
        try:
            parts = self.lookaheads.parts if self.lookaheads else ()
            return [(_program(widen.trimmed(part)), wanted) for part, wanted in parts]
        except nfa.TooLarge:
            return None


def is_plain(pattern: bytes) -> bool:
    """Whether it surely compiles in about a millisecond or less: it is short, and has few sets and branches."""
    if not _PLAIN.fullmatch(pattern):
        return False
    bare = _ESCAPED.sub(b"", pattern) if b"\\" in pattern else pattern
    sets, quantifiers = (len(bare) - len(bare.translate(None, some)) for some in (b".[|\\", b"?*+"))
    return sets <= _MOST_SETS and sets + quantifiers <= _MOST_SPECIALS


@functools.lru_cache(maxsize=_CACHED_PATTERNS)
def compile_pattern(pattern: str, options: str, case: Case = Case.KEPT) -> Compiled:
    """For values that are matched after a change of ``case``. Raises UnsupportedPattern."""
    if len(pattern) > MAX_PATTERN_CHARS:
        raise UnsupportedPattern(f"more than {MAX_PATTERN_CHARS:,} characters")
    if case is Case.KEPT and (program := program_for_text(pattern, options)):
        return Compiled((program,), _NO_EFFORT, True, (), None)
    tree, effort, is_faithful, uncertain, looks_around = parse(pattern, options)
    if case is not Case.KEPT:
        tree, uncertain = (
            with_chars(tree, lambda one: before_case_change(one, case)),
            before_case_change(uncertain, case),
        )
    lookaheads = leading_lookaheads(tree) if looks_around else None
    conditions = widen.conditions(tree)[1 if lookaheads and lookaheads.are_words else 0 :]
    is_faithful &= len(conditions) <= _MAX_PROGRAMS and (bool(lookaheads) or not looks_around)
    programs = []
    for condition in conditions[:_MAX_PROGRAMS]:
        for attempt in widen.ever_wider(condition):
            try:
                program = _program(attempt)
            except nfa.TooLarge:
                is_faithful = False
                continue
            if program:
                programs.append(program)
            break
    return Compiled(tuple(programs), effort, is_faithful, uncertain, lookaheads)


@functools.lru_cache(maxsize=_CACHED_PATTERNS)
def compile_chars(chars: Ranges) -> Program | None:
    """For the values that have one of these."""
    return _program(Chars(chars))


def _program(tree: Node) -> Program | None:
    automaton = nfa.build(tree)
    table = determinize(automaton)
    if (
        table[START, automaton.classes[SEPARATOR]] == MATCH
        and (table[START, automaton.kinds != nfa.INSIDE_CHAR] == MATCH).all()
    ):
        return None
    return Program.of(table, automaton.classes, Windows.of(literals.requirements(tree)), literals.prefixes(tree))
