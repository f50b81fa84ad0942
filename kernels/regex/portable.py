"""A tree written out again in the syntax that all regex engines share, for text with one value on each line."""

from .tree import Anchor, Chars, Choice, Node, Repeat, Sequence

_MOST_REPEATS = 20
_ANCHORS = {
    **dict.fromkeys((Anchor.START, Anchor.LINE_START), "^"),
    **dict.fromkeys((Anchor.END, Anchor.END_OR_FINAL_NEWLINE, Anchor.LINE_END), "$"),
    Anchor.WORD_BOUNDARY: r"\b",
    Anchor.NOT_WORD_BOUNDARY: r"\B",
}


def portable(node: Node) -> str:
    """Long counts are loosened, and lookarounds left out."""
    match node:
        case Chars(ranges):
            return f"[{''.join(map(_span, ranges))}]" if ranges else r"\n"
        case Sequence(items):
            return "".join(map(portable, items))
        case Choice(branches):
            return f"(?:{'|'.join(map(portable, branches))})"
        case Repeat(item, least, most):
            return (
                f"(?:{portable(item)}){{{min(least, _MOST_REPEATS)},{most if most and most <= _MOST_REPEATS else ''}}}"
            )
        case Anchor():
            return _ANCHORS[node]
    return ""


def _span(span: tuple[int, int]) -> str:
    return "-".join(f"\\x{{{point:x}}}" for point in span)
