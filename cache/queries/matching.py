"""The rows that match a pattern, and those of them for which PCRE surely says so too."""

import math
from collections.abc import Sequence

from ...kernels.buckets import Values
from ...kernels.cpu.dfa import matches_any
from ...kernels.regex.charset import Ranges
from ...kernels.regex.compiler import Compiled, compile_chars, compile_pattern, is_plain
from ...kernels.regex.determinize import MATCH, START
from ...kernels.regex.folding import Case
from ...kernels.regex.tree import UnsupportedPattern
from ...kernels.regex.utf8 import first_bytes
from ...kernels.rowsets import NONE, RowSet
from ..documents import encoding
from ..documents.forms import ALL_KINDS, KEPT
from ..forward import Forward, Reason
from . import costs
from .candidates import Candidates
from .clauses import Matches, MayExhaust
from .scanner import EVERY_ROW, Scanner
from .values import FieldValues

_NEWLINE: Ranges = ((0x0A, 0x0A),)
_LONGEST_ID = encoding.MAX_VALUE_BYTES


def matching(values: FieldValues, clause: Matches, wants_sure: bool) -> Candidates:
    """Raises Forward if nothing can be said of the pattern."""
    compiled = _compiled(values.scanner, clause.pattern, clause.options, clause.case)
    if not compiled.programs and not compiled.is_faithful:
        raise Forward(Reason.PATTERN, "the cache can rule out no text for this pattern")
    first, *others = compiled.programs or (None,)
    if others or compiled.lookaheads:  # Few of the first scan's rows may be left.
        values.scanner.limit = EVERY_ROW
    rows = values.matching(first)
    values.scanner.limit = EVERY_ROW
    for program in others:
        rows = rows and values.among(rows).matching(program)
    found = _vouched_for(values, compiled, rows) if rows and wants_sure else Candidates(rows)
    if clause.blank and all(dfa.table[START, dfa.classes[-1]] == MATCH for dfa, *_ in compiled.programs):
        found = found.doubting(values.of_kind(clause.blank))
    return values.with_marked(found, [encoding.OPAQUE_TEXT, encoding.STORED_REGEX])


def exhausting(values: FieldValues, clause: MayExhaust) -> RowSet:
    """Raises Forward if any value could."""
    effort = _compiled(values.scanner, clause.pattern, clause.options, Case.KEPT).effort
    if effort is None:
        raise Forward(
            Reason.PATTERN, "$regexMatch fails where PCRE gives up, which cannot be foreseen for this pattern"
        )
    return values.longer_than(effort.longest_safe(_longest(values)))


def with_chars(values: FieldValues, chars: Ranges) -> RowSet:
    values.scanner.spend()
    return values.matching(compile_chars(chars)) if values.has_any_byte(first_bytes(chars)) else NONE


def may_match(scanner: Scanner, clause: Matches, texts: Sequence[bytes]) -> bool:
    """Whether any of these strings may, which are valid UTF-8. Raises Forward."""
    programs = _compiled(scanner, clause.pattern, clause.options, clause.case).programs
    data = Values.pack(texts).data
    return all(matches_any(*program.dfa, data) for program in programs)


def _compiled(scanner: Scanner, pattern: bytes, options: bytes, case: Case) -> Compiled:
    scanner.spend(len(pattern) * costs.PATTERN_BYTE if is_plain(pattern) else math.inf)
    try:
        return compile_pattern(pattern.decode(), options.decode(), case)
    except UnicodeDecodeError as error:
        raise Forward(Reason.PATTERN, "the pattern is not UTF-8") from error
    except UnsupportedPattern as error:
        raise Forward(Reason.PATTERN, f"the pattern has {error}") from error


def _longest(values: FieldValues) -> int:
    return values.column.longest if values.column else _LONGEST_ID


def _vouched_for(values: FieldValues, compiled: Compiled, rows: RowSet) -> Candidates:
    """``rows`` match every program."""
    if not compiled.is_faithful or not compiled.effort:
        return Candidates(rows)
    found, matched = Candidates.exactly(rows), values.among(rows)
    if compiled.lookaheads:
        found = _with_lookaheads(matched, compiled)
    unsure = matched.longer_than(compiled.effort.longest_safe(_longest(values)))
    return found.doubting(unsure | with_chars(matched, compiled.uncertain) if compiled.uncertain else unsure)


def _with_lookaheads(matched: FieldValues, compiled: Compiled) -> Candidates:
    """In an array, different elements may have matched the programs."""
    lookaheads, rows = compiled.lookaheads, matched.rows
    assert lookaheads
    single = rows - matched.of_kind(ALL_KINDS - KEPT)
    if lookaheads.are_words and (lookaheads.span_lines or not matched.has_any_byte(first_bytes(_NEWLINE))):
        return Candidates(rows, single)
    if (programs := compiled.lookahead_programs) is None:
        return Candidates(rows)
    sure = single
    for program, is_wanted in programs:
        if sure and (program or not is_wanted):
            found = matched.among(sure).matching(program)
            sure = found if is_wanted else sure - found
    return Candidates(rows - (single - sure) if lookaheads.is_anchored else rows, sure)
