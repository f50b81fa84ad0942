"""A document as people type it: Extended JSON, or with mongosh's bare names, quotes, patterns and constructors."""

import json
import re
from typing import Any

from bson import json_util
from bson.errors import BSONError

from ..startup import StartupError

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"""(?P<string>{_STRING})
    |/(?P<pattern>(?:[^/\\\[]|\\.|\[(?:[^\]\\]|\\.)*\])+)/(?P<flags>[a-z]*)
    |(?:new\s+)?(?P<type>ObjectId|ISODate|Date|UUID|NumberLong|NumberInt|NumberDecimal)\(\s*(?P<argument>{_STRING}|-?\d+)\s*\)
    |(?P<name>[\w$.]+)(?=\s*:)
    |(?P<comma>,)(?=\s*[\]}}])""",
    re.VERBOSE | re.DOTALL,
)
_TYPES = {"ObjectId": "$oid", "ISODate": "$date", "Date": "$date", "UUID": "$uuid"}
_TYPES |= {"NumberLong": "$numberLong", "NumberInt": "$numberInt", "NumberDecimal": "$numberDecimal"}
_DAY, _LOCAL_TIME = re.compile(r"\d{4}-\d\d-\d\d"), re.compile(r".*T[\d:.]+")


def document(text: str, name: str) -> dict[str, Any]:
    """Raises StartupError, which repeats nothing of the text."""
    try:
        parsed = json.loads(_TOKEN.sub(_as_json, text.removeprefix("\ufeff")), object_hook=_typed)
        if isinstance(parsed, dict):
            return parsed
        problem = "it is not in braces"
    except json.JSONDecodeError as error:
        problem = error.msg.removesuffix(" at").lower()
    except (BSONError, ValueError, TypeError, KeyError, ArithmeticError, RecursionError):
        problem = "a date, an ObjectId or another typed value is malformed"
    raise StartupError(
        f"{name} is not a document ({problem}). Write it as JSON or as in mongosh, such as '{{name: /ann/i}}'."
    )


def _typed(parts: dict[str, Any]) -> Any:
    """``$regex`` is an operator here, which may have others beside it."""
    return parts if "$regex" in parts else json_util.object_hook(parts)


def _as_json(token: re.Match[str]) -> str:
    if token["string"]:
        return json.dumps(_unquoted(token["string"]))
    if token["pattern"]:
        return json.dumps({"$regularExpression": {"pattern": token["pattern"], "options": token["flags"]}})
    if token["type"]:
        text = token["argument"] if token["argument"][0] not in "'\"" else _unquoted(token["argument"])
        if _TYPES[token["type"]] == "$date":
            text += "T00:00:00Z" if _DAY.fullmatch(text) else "Z" * bool(_LOCAL_TIME.fullmatch(text))
        return json.dumps({_TYPES[token["type"]]: text})
    return json.dumps(token["name"]) if token["name"] else ""


def _unquoted(string: str) -> str:
    escaped = re.sub(r"""\\.|\"""", lambda found: {"\\'": "'", '"': '\\"'}.get(found[0], found[0]), string[1:-1])
    text: str = json.loads(f'"{escaped}"', strict=False)
    return text
