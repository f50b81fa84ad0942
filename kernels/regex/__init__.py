"""PCRE syntax to a byte-level DFA: parse, widen, build an NFA, determinize. Start at ``compiler``."""
