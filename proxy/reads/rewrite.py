"""The commands that mongod runs in a request's place. Each has only the time that the request has left."""

from collections.abc import Container, Iterable, Sequence

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of, fields, framed, spans
from ..mirror.source import all_of, id_filter
from .request import COMMANDS, EMPTY, Request
from .stages import match_of, pipeline_of

(ID_HINT,) = elements_of({"hint": {"_id": 1}})

# What a probe takes over from the request.
_CONTEXT = frozenset(
    {b"collation", b"let", b"readConcern", b"comment", b"lsid", b"$db", b"$clusterTime", b"$readPreference"}
    | {b"apiVersion"}
)


def changed(request: Request, seconds_spent: float, adding: Iterable[Element], without: Container[bytes] = ()) -> bytes:
    command = request.command
    options = {name: command[at:end] for name, at, _, end in spans(command) if name not in without}
    for option in (*adding, *_time_left(request, seconds_spent)):
        options[option.name] = option.encoded()
    return framed(b"".join(options.values()))


def restricted(
    request: Request, ids: bytes, seconds_spent: float, adding: Iterable[Element] = (), without: Container[bytes] = ()
) -> bytes:
    """The same command over only the documents in a BSON array of ``_id``s."""
    if request.name == b"aggregate":
        target = pipeline_of([match_of(id_filter(ids)), *request.stages])
    else:
        target = Element(kinds.DOCUMENT, COMMANDS[request.name].filter, among(request.filter, ids))
    hint = [] if request.name == b"distinct" else [ID_HINT]  # It takes one only from MongoDB 7.1.
    return changed(request, seconds_spent, [target, *hint, *adding], without)


def with_stages(request: Request, ids: bytes, stages: Sequence[Element], seconds_spent: float) -> bytes:
    """An aggregate whose stages take those of the documents that its filters match."""
    return changed(request, seconds_spent, [pipeline_of([match_of(among(request.filter, ids)), *stages]), ID_HINT])


def probe(request: Request, filter_: bytes, options: Iterable[Element], seconds_spent: float) -> bytes:
    """A find in the request's collection, by a filter from ``among``."""
    given = fields(request.command)
    find = [given[request.name]._replace(name=b"find"), Element(kinds.DOCUMENT, b"filter", filter_), ID_HINT]
    context = (option for name, option in given.items() if name in _CONTEXT)
    return document_of([*find, *options, *context, *_time_left(request, seconds_spent)])


def among(filter_: bytes, ids: bytes) -> bytes:
    return id_filter(ids) if filter_ == EMPTY else all_of([filter_, id_filter(ids)])


def _time_left(request: Request, seconds_spent: float) -> list[Element]:
    if not request.time_limit:
        return []
    return elements_of({"maxTimeMS": max(1, int((request.time_limit - seconds_spent) * 1000))})
