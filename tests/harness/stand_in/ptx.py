"""A kernel's PTX as C, line by line. It knows the instructions that our kernels use, and refuses any other."""

import re

_TYPE = re.compile(r"[usb](8|16|32|64)|f64|pred")
_SPECIAL = {"%tid.x": "t->number", "%ntid.x": "b->threads", "%ctaid.x": "b->number", "%nctaid.x": "b->blocks"}
_SPECIAL |= {"%laneid": "(t->number & 31)", "%dynamic_smem_size": "b->dynamic_bytes"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FORMULAS = {
    **{
        name: f"{{0}} {sign} {{1}}"
        for name, sign in zip(["add", "sub", "mul", "and", "or", "xor"], "+-*&|^", strict=True)
    },
    "mov": "{0}",
    "cvta": "{0}",
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "mad": "{0} * {1} + {2}",
    "selp": "{2} ? {0} : {1}",
    "div": "{1} ? {0} / {1} : -1",
    "rem": "{1} ? {0} % {1} : -1",
    "popc": "__builtin_popcountll({0})",
    "exch": "{1}",
    "cas": "{0} == {1} ? {2} : {0}",
}
_FLOAT_FORMULAS = {"div": "{0} / {1}", "fma": "fma({0}, {1}, {2})", "min": "fmin({0}, {1})", "max": "fmax({0}, {1})"}
_ROUNDINGS = {"rni": "rint", "rmi": "floor", "rpi": "ceil", "rzi": "trunc"}
_SOURCE_LANES = {"idx": "{0} & 31", "up": "lane - {0}", "down": "lane + {0}", "bfly": "lane ^ {0}"}


def translated(ptx):
    head, body = re.sub(r"//.*", "", ptx).split("{", 1)
    return _Translation(head, body.rpartition("}")[0]).source()


class _Translation:
    def __init__(self, head, body):
        self._registers, self._symbols, self._shared_bytes = {}, {}, 0
        self._parameters = re.findall(r"\.param\s+\.[a-z](\d+)\s+(?:\.[\w .]+\s)?([\w$]+)", head)
        arrays = re.findall(r"\.shared \.align \d+ \.b8 ([\w$]+)\[(\d*)\]", head + body)
        for name, size in sorted(arrays, key=lambda array: not array[1]):  # The dynamic one is last.
            self._symbols[name] = f"(b->shared + {self._shared_bytes})"
            self._shared_bytes += -(-int(size or 0) // 16) * 16
        for number, (_, name) in enumerate(self._parameters):
            self._symbols[name] = f"(u64)&b->parameters[{number}]"
        self._statements = [one.strip() for one in re.split(r";|(?<=:)\s", re.sub(r"(?m)^\s*[{}]\s*$", "", body))]

    def source(self):
        lines = [
            self._statement(number, one) for number, one in enumerate(self._statements, 1) if one and one[0] != "."
        ]
        sizes = ", ".join(str(int(bits) // 8) for bits, _ in self._parameters)
        counts = f"{len(self._registers)}, {len(self._statements) + 1}, {self._shared_bytes}, {len(self._parameters)}"
        return "\n".join(
            [
                '#include "kernel.h"',
                "static int run(Block *b, Thread *t) { u64 *r = t->registers, a, v; s64 lane;",
                "switch (t->place) { case 0:;",
                *lines,
                "} return ENDED; }",
                f"static const int sizes[] = {{{sizes}}};\nKernel kernel = {{run, {counts}, sizes}};\n",
            ]
        )

    def _statement(self, number, text):
        if text.endswith(":"):
            return text.replace("$", "") + ";"
        negated, guard, name, rest = re.fullmatch(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", text, re.DOTALL).groups()
        operation, *modifiers = name.split(".")
        types = [one.replace("b", "u") for one in modifiers if _TYPE.fullmatch(one)]
        operands = [one.strip() for one in re.findall(r"\s*(?:\{.*?\}|[^,]+)", rest)]
        code = self._instruction(number, operation, modifiers, types, operands)
        return f"if ({negated}{self._register(guard)}) {{ {code} }}" if guard else code

    def _instruction(self, number, operation, modifiers, types, operands):
        match operation:
            case "bra":
                return f"goto {operands[0].replace('$', '')};"
            case "ret" | "exit":
                return "return ENDED;"
            case "membar" | "fence":  # Memory here is sequentially consistent.
                return ""
            case "bar" if "warp" not in modifiers:
                return f"PAUSE({number}, AT_BLOCK)"
            case "bar" | "shfl" | "vote" | "match":
                return self._warp_wide(number, operation, modifiers, types, operands)
            case "ld" | "st" | "atom" | "red":
                return self._access(number, operation, modifiers, types[0], operands)
            case "mov" if "{" in "".join(operands):
                return self._repacked(_bits(types[0]), *operands)
        formula, result = self._formula(operation, modifiers, types)
        values = [self._value(one, types[-1]) for one in operands[1:]]
        return self._assignment(
            operands[0], result, formula.format(*values, *(self._value(one, "u32") for one in operands[-2:]))
        )

    def _formula(self, operation, modifiers, types):
        """With the type of its result. After the operands it may name the last two again, as 32-bit numbers."""
        kind, bits = types[-1], _bits(types[-1])
        wide = {"s": "__int128", "u": "unsigned __int128"}.get(kind[0])
        if operation == "setp":
            sign = _COMPARISONS[modifiers[0][:2]]
            unordered = "isunordered({0}, {1}) ? " + str(int(modifiers[0].endswith("u"))) + " : "
            return (unordered if kind == "f64" else "") + f"{{0}} {sign} {{1}}", "pred"
        if operation == "cvt":
            assert "sat" not in modifiers
            return _ROUNDINGS.get(modifiers[0], "") + "({0})", types[0]
        if operation in ("mul", "mad") and "wide" in modifiers:
            assert operation == "mul"
            return f"({wide}){{0}} * {{1}}", f"{kind[0]}{2 * bits}"
        if operation == "mul" and "hi" in modifiers:
            return f"({wide}){{0}} * {{1}} >> {bits}", kind
        formulas = _FORMULAS | (_FLOAT_FORMULAS if kind == "f64" else {})
        formulas |= {
            "shl": f"{{3}} < {bits} ? {{0}} << {{3}} : 0",
            "shr": f"({wide}){{0}} >> ({{3}} < 64 ? {{3}} : 64)",
            "clz": f"{{0}} ? __builtin_clzll({{0}}) - {64 - bits} : {bits}",
            "bfi": "{1} & ~(low_bits({5}) << {4}) | ({0} & low_bits({5})) << {4}",
            **({"bfe": "{0} >> {3} & low_bits({4})"} if kind[0] == "u" else {}),
        }
        return formulas[operation], kind

    def _access(self, number, operation, modifiers, kind, operands):
        at = 0 if operation in ("st", "red") else 1
        base, _, offset = operands[at].strip("[]").partition("+")
        address, cells = f"{self._value(base, 'u64')} + {offset or 0}", _listed(operands[1 - at])
        reach = (
            f"a = {address};"
            if "param" in modifiers
            else f"REACH({number}, {address}, {len(cells) * _bits(kind) // 8})"
        )
        cell = f"(({kind} *)a)"
        if operation == "ld":
            return reach + "".join(self._assignment(one, kind, f"{cell}[{n}]") for n, one in enumerate(cells))
        if operation == "st":
            return reach + "".join(f"{cell}[{n}] = {self._value(one, kind)};" for n, one in enumerate(cells))
        new = _FORMULAS[modifiers[-2]].format(f"*{cell}", *(self._value(one, kind) for one in operands[at + 1 :]))
        old = f"{self._register(operands[0])} = v;" if operation == "atom" else ""
        # Other threads run first, between this thread's plain reads and its atomic operation.
        return f"PAUSE({number}, READY) {reach} v = {_encoded(kind, '*' + cell)}; *{cell} = {new}; {old}"

    def _warp_wide(self, number, operation, modifiers, types, operands):
        offered = self._value(operands[1], "pred" if operation == "vote" else types[-1]) if operands[1:] else 0
        meeting = f"t->offered = {offered}; t->mask = {self._value(operands[-1], 'u32')}; PAUSE({number}, AT_WARP)"
        if operation == "bar":
            return meeting
        target, _, is_valid = operands[0].partition("|")
        if operation == "shfl":
            source = _SOURCE_LANES[modifiers[1]].format(self._value(operands[2], "s32"))
            meeting += f"lane = t->number & 31; lane = {source}; v = lane >= 0 && lane < 32;"
            meeting += self._assignment(is_valid, "pred", "v") if is_valid else ""
            return meeting + self._assignment(target, "u32", "v ? t->met[lane] : t->offered")
        votes = {"ballot": "lanes_offering(t, 1)", "any": "!!lanes_offering(t, 1)", "all": "!lanes_offering(t, 0)"}
        result = votes[modifiers[1]] if operation == "vote" else {"any": "lanes_offering(t, t->offered)"}[modifiers[0]]
        return meeting + self._assignment(target, "u32", result)

    def _repacked(self, bits, target, source):
        parts = _listed(source if "{" in source else target)
        width = bits // len(parts)
        if "{" in source:
            joined = " | ".join(f"(u64){self._value(one, f'u{width}')} << {n * width}" for n, one in enumerate(parts))
            return self._assignment(target, "u64", joined)
        pieces = (self._assignment(one, f"u{width}", f"v >> {n * width}") for n, one in enumerate(parts) if one != "_")
        return f"v = {self._value(source, 'u64')};" + "".join(pieces)

    def _register(self, name):
        return f"r[{self._registers.setdefault(name, len(self._registers))}]"

    def _value(self, operand, kind):
        if re.fullmatch(r"-?\d\w*", operand):
            bits = f"0x{operand[2:]}ull" if operand[:2] == "0d" else f"{operand.rstrip('U')}ull"
        elif re.fullmatch(r"%[a-z]+\d+|[a-z]+", operand):
            bits = self._register(operand)
        else:
            bits = (_SPECIAL | self._symbols)[operand]
        return {"f64": f"as_float({bits})", "pred": f"({bits} & 1)"}.get(kind, f"(({kind}){bits})")

    def _assignment(self, target, kind, expression):
        return f"{self._register(target)} = {_encoded(kind, expression)};"


def _encoded(kind, expression):
    return {"f64": f"as_bits({expression})", "pred": f"({expression}) & 1"}.get(kind, f"({kind})({expression})")


def _bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _listed(operand):
    return [one.strip() for one in operand.strip("{}").split(",")]
