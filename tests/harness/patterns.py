"""Patterns and subjects at the edges of PCRE's behaviour, and strategies for random ones."""

from hypothesis import strategies as st

from .mongod import major_version

KELVIN, LONG_S = "\u212a", "\u017f"

SUBJECTS = [
    *["", "a", "A", "b", "c", "x", "y", "h", "R", "8", "1", "_", "-", "]", "&", "$", " ", "\t", "\0", "\b"],
    *["aa", "ab", "aB", "AB", "ba", "ac", "Cd", "CD", "aab", "abb", "abab", "abc", "abx", "bx", "aabc", "acab", "bcd"],
    *["a b", "a.b", "axb", "a|b", "a{", "a{,2}", "a{1, 2}", "<a>", "- #", "\x01\x1b", "a\0", "a\0b", "aA", "aaa"],
    *["\n", "\n\n", "\r", "\r\n", "a\n", "a\n\n", "a\r", "a\r\n", "x\nab", "foo", "foo bar", "foo\nbar", "x\nbar foo"],
    *(f"a{gap}b" for gap in ["\n", "\r", "\r\n", "\v", "\f", "\x85", "\xa0", "\u2028", "\u2029"]),
    *[
        "\v",
        "\f",
        "\x1c",
        "\x85",
        "\xa0",
        "\u1680",
        "\u180e",
        "\u2003",
        "\u200b",
        "\u2028",
        "\u3000",
        "a\xa0",
        "a\u2028",
    ],
    *["k", "K", KELVIN, f"a{KELVIN}", "s", "S", LONG_S, "i", "I", "ı", "İ", "i\u0307", "ss", "SS", "ß", "ẞ", "\ufb01"],
    *["σ", "Σ", "ς", "é", "É", "e", "e\u0301", "µ", "μ", "Μ", "å", "Å", "\u212b", "ǆ", "Ǆ", "ǅ", "ª", "¿", "²", "α"],
    *["\u10d0", "\u1c90", "\u13a0", "\uab70", "в", "В", "\u1c80", "\U00010400", "\U00010428", "\u0390", "\u1fd3"],
    *["я", "Я", " я ", "aяa", "aéa", "中", "、", "١", "１", "😀", "\U0001e900", "\x99\x99", "abc\uffff", "\U0010ffff"],
    *["caf", "cafe", "café", "CAFÉ", "crème", "CRÊME", f"de{LONG_S}{KELVIN}top", "DESKTOP", "a.b@example.test"],
]

# Patterns for which the DFA is exactly right.
EXACT = [
    *(
        (p, "")
        for p in [r"a$", r"a\Z", r"a\z", r"^$", r"a$\n", r"a$\n\z", r"a$\nb", r"$$\n$", r"\Ga", r"^a.b$", r"^.$"]
    ),
    *((p, "m") for p in [r"a$", r"^b", r"\Ab", r"^$", r"\n^", r"^ab", r"$\n^"]),
    *((p, "s") for p in [r"^a.b$", r"a\Nb", r"^..$"]),
    *((p, "i") for p in [r"^k$", r"^[a-z]$", r"^\w$", r"^[[:lower:]]$", r"^[\w]$", "s", KELVIN, "i", r"^ss$", "fi"]),
    *((p, "i") for p in [r"\bk", r"[[:upper:]]", r"[[:^upper:]]", r"(?-i)a", "desktop", r"^[^k]$", r"^de[r-t]k"]),
    *((p, "") for p in [r"\w", r"\W", r"\d", r"\s", r"\bcaf\b", r"\bя\b", r"\B", r"\h", r"\v", r"\H\V", r"a[^x]b"]),
    *((p, "") for p in [r"[[:alpha:]]", r"[[:^alpha:]]", r"[[:space:]]", r"[[:punct:]]", r"[[:print:]]", r"[]a]"]),
    *(
        (p, "")
        for p in [r"[\d-x]", r"[\b]", r"[a&&b]", r"\Qa.b\E", r"^\Qab\E+$", r"a\Eb", r"^[\Qa-c\E]$", r"\y", r"\é"]
    ),
    *((p, "") for p in [r"\xe9", r"\x{e9}", r"^\x$", r"\101", r"\o{101}", r"\cA\e", r"\<a\>", r"\-\ \#", r"a{", r"\0"]),
    *((p, "x") for p in [r"\Qa b\E", "a[ ]b", "a#c\nb", "a\vb", "a\xa0b", "^a +$", "^a+ ?$", "^ab ?", "^a b"]),
    *((p, "") for p in [r"^a(?#c)+$", r"a(?i)b", r"(a(?i)b|c)d", r"a(?i)b|c", r"(?i:a)b", r"(?U)a+b", r"(?<n>a)"]),
    *((p, "") for p in [r"^.*$", r"^a$", r"a\x00b", r"^ab?", r"^ab{0,2}$"]),
    *((p, "") for p in [r"^ab|b", r"^café?$", r"^\Qab\E?", r"^ab\E?", r"^ab(?#c)?", r"^a\|b", r"^(a|foo)( b|b)"]),
    *((p, "") for p in [r"[\x{80}-\x{7ff}]", r"[\x{7fe}-\x{1fd3}]", r"[^\x00-\x{ffff}]", r"^[\x{3001}-\x{10427}]"]),
    *[(r"^a\.b@example\.test$", "i"), ("cr[eéèê]me", ""), (r".*foo.*bar.*", "i"), (r"^(?:a|ab)*$", ""), ("^ab", "u")],
    *((p, "i") for p in ["crème", "CAFÉ", "я"]),
]

# Patterns that are widened, or that mongod gets wrong, or that are left to it.
INEXACT = [
    *((p, "i") for p in ["σ", "ı", "İ", "^ß$", "é", "µ", "å", "ǆ", "\u10d0", "\u13a0", "в", "\U00010400", "\u0390"]),
    *((p, "i") for p in ["[^é]", "[^\u10d0]", "^[^\u1c80]$", "[а-я]", r"\p{Lu}", r"\P{Ll}", r"(a)\1", "(?=Я)", "café"]),
    *(
        (p, "")
        for p in [r"^\X$", r"^\C\C$", r"^a\Rb$", r"^\R\n$", r"^\R{2}$", r"\p{L}", r"\p{Greek}", r"\p{Han}", r"\pN"]
    ),
    *((p, "") for p in [r"\p{^L}", r"\p{L&}", r"\p{Xwd}", r"\P{Common}", r"[^\p{Latin}]", r"[[:<:]]a", r"a[[:>:]]"]),
    *((p, "") for p in [r"[^\W\d]", r"[\W\p{Lu}]", r"[^\W\p{Lu}]", r"[\D\d]", r"[\S\h]", r"[[:^ascii:]\w]", r"[\R]"]),
    *((p, "") for p in [r"[^[:^ascii:]\d]", r"[\W[:alpha:]]", r"[^\S[:cntrl:]]", r"\8", r"^a{,2}$", r"^a{1, 2}$"]),
    *(
        (p, "")
        for p in [r"a++a", r"(?>a*)a", r"a\Kb", r"(?<=a|bc)d", r"(?<!a)b", r"^(?!a)", r"(a)?(?(1)b|c)", r"(a(?1)?b)"]
    ),
    *((p, "") for p in [r"(*UCP)^\w$", r"(*UCP)\bcaf\b", r"(*UCP)[[:alpha:]]", r"(*UCP)\W", r"(*CRLF)a$", r"(*ANY)^b"]),
    *(
        (p, "")
        for p in [r"a(*ACCEPT)b", r"a(*FAIL)|b", r"a(*COMMIT)b", r"(*LIMIT_MATCH=1)(a|b)+c", r"(*BSR_ANYCRLF)\R"]
    ),
    *(
        (p, "")
        for p in [r"(?=a)b?a", r"(?=.*x)b", r"(?=a).*a", r"[^\x{100}-\x{ffff}]*[\x80-\xff]", r"^\R?\s$", r"^.+\R$"]
    ),
    *(
        (p, "")
        for p in [r"^\S+\h", r"^\S+\v", "", "^", ".*", r"\18{0}a", r"(a|b)*a(a|b){20}|foo", r"(a{0,300}b){0,300}x"]
    ),
    *((p, "") for p in [r"(*UTF8)a", r"(*LF)a$", r"^ab{0}"]),
    *[
        (r"(?=.*?)b", "s"),
        (r"(?=.*foo)(?=.*bar)", "i"),
        (r"(?=.*foo)(?=.*bar)", "is"),
        ("a\x85b", "x"),
        ("a\u2028b", "x"),
    ],
]

if major_version() > 6:  # PCRE2 refuses these, in some or all of its versions.
    EXACT, INEXACT = (
        [one for one in some if one[0] not in (r"[\d-x]", r"\y", r"[\R]", r"\8", r"^\x$")] for some in (EXACT, INEXACT)
    )

INVALID = [
    *["(", ")", "[", "size [", "*a", "a\\", "a{2,1}", "a{65536}", "[b-a]", r"\1", r"\x{d800}", r"\u00e9", r"\Qa.b"],
    *[r"\p{Letter}", r"\p{lu}", "[:alpha:]", "[^]", r"[a-\d]", "^a{2}{2}$", "^*a", "(?<=a+)b", "(?u)a", r"(?X)\y"],
    *["a(*UCP)", "(*NOTEMPTY)a", "(?x)a b#c", "a" * 40_000, "[ab]" * 2000, "(" * 300 + ")" * 300],
]

ALPHABET = f"aabbkKsS1_ -.\n\n\ré\xa0É{KELVIN}{LONG_S}中😀"
texts = st.text(st.sampled_from(ALPHABET), max_size=8)
options = st.sampled_from(["", "", "i", "m", "s", "x", "im", "is", "imsx"])

_ATOMS = [
    *"aabbkKs1_ éÉ中😀",
    *[
        KELVIN,
        ".",
        r"\.",
        r"\n",
        r"\r",
        r"\d",
        r"\w",
        r"\s",
        r"\D",
        r"\W",
        r"\S",
        r"\h",
        r"\R",
        r"\X",
        r"\pL",
        r"\P{Lu}",
    ],
    *["[ab]", "[^a]", "[a-s]", "[^j-t]", "[é-中]", "[^É]", r"[\w-]", r"[^\W_]", "[[:upper:]]", r"\Qa.\E", r"\x{1F600}"],
]
_ANCHORS = ["^", "$", r"\A", r"\z", r"\Z", r"\b", r"\B", "(?i)", "(?-i)", "(?m)", "(?s)", r"\K"]
_QUANTIFIERS = ["*", "+", "?", "{2}", "{0}", "{1,}", "{0,2}", "{2,3}", "*?", "++"]
_GROUPS = ["(%s)", "(?:%s)", "(?:%s)", "(?i:%s)", "(?>%s)", "(?=%s)", "(?!%s)", r"(%s)\1", "(?(?=a)%s)"]


def _compound(inner):
    group = st.builds(str.__mod__, st.sampled_from(_GROUPS), inner)
    repeated = st.builds(str.__add__, group | st.sampled_from(_ATOMS), st.sampled_from(_QUANTIFIERS))
    joined = st.lists(inner, min_size=2, max_size=4).map("".join)
    return st.one_of(joined, joined, st.lists(inner, min_size=2, max_size=3).map("|".join), group, repeated)


patterns = st.recursive(st.sampled_from(_ATOMS + _ANCHORS), _compound, max_leaves=10)

# Fragments of syntax in any order: mostly invalid, and the rest a test of the parser.
FRAGMENTS = [
    *"aabks1280 -^$.*+?|()[]{},:#\n\\é]<>=!'&",
    *[
        r"\Q",
        r"\E",
        "(?",
        "(?#",
        "(?i)",
        "(?x)",
        "(?:",
        "[^",
        "[:alpha:]",
        "[:^digit:]",
        r"\d",
        r"\W",
        r"\b",
        r"\x",
        r"\c",
    ],
    *["{1}", "{0}", "{1,2}", r"\1", r"\0", r"\N", r"\g", r"\p", "L", r"\h", r"\-", r"\]", "(?|", "(*F)", "(a)"],
]
