"""What a client's command may do to a cache, told from the request alone. All may raise MalformedBson."""

import itertools
import re
from collections.abc import Iterator, Set
from enum import IntEnum, auto
from typing import NamedTuple

from ...cache.queries.assignments import Assignment, touching
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, element_within, elements, elements_of, fields
from ..wire.messages import MORE_TO_COME, Message

# Commands that change no user collection. Any other may, whether or not it is known here.
_READ_ONLY = frozenset(
    b"""_isSelf abortTransaction appendOplogNote atlasVersion authenticate availableQueryOptions balancerStatus
    buildInfo buildinfo collStats collstats compact connPoolStats connectionStatus count createRole createUser
    currentOp dataSize dbHash dbStats dbstats distinct dropRole dropUser endSessions features filemd5 fsync
    fsyncUnlock getClusterParameter getCmdLineOpts getDefaultRWConcern getDiagnosticData getFreeMonitoringStatus
    getLastError getLog getMore getParameter getShardMap getnonce grantPrivilegesToRole grantRolesToRole
    grantRolesToUser hostInfo isdbgrid killAllSessions killCursors killOp killSessions listCollections
    listCommands listDatabases listIndexes listShards lockInfo logRotate logout ping planCacheClear profile
    refreshSessions replSetGetConfig replSetGetStatus revokePrivilegesFromRole revokeRolesFromRole
    revokeRolesFromUser rolesInfo saslContinue saslStart serverStatus setParameter startSession top updateRole
    updateUser usersInfo whatsmyuri""".split()
)
FIND_AND_MODIFY = frozenset({b"findAndModify", b"findandmodify"})
DOCUMENT_WRITES = FIND_AND_MODIFY | {b"insert", b"update", b"delete"}
BULK_WRITE = b"bulkWrite"  # From MongoDB 8.0.
ALTERING = frozenset({b"collMod", b"create", b"createIndexes", b"deleteIndexes", b"dropIndexes", b"validate"})
_ONE_COLLECTION = DOCUMENT_WRITES | ALTERING | {b"drop", b"convertToCapped"}
_NOT_AN_ID = frozenset({kinds.ARRAY, kinds.REGEX, kinds.UNDEFINED})
_LEADING_OBJECT_ID = bytes([kinds.OBJECT_ID]) + b"_id\0"
_REFUSALS = (13, 22, 59)  # Unauthorized, InvalidBSON, CommandNotFound.
_OPERATORS = frozenset(
    b"""$addToSet $bit $currentDate $inc $max $min $mul $pop $pull $pullAll $push $rename $set $setOnInsert
    $unset""".split()
)
_POSITION = re.compile(rb"\.[\d$]")
_MOST_ASSIGNING_BYTES = 16 * 1024

Target = tuple[bytes | None, bytes | None]
"""A database and a collection. None stands for any."""


def may_write(request: Message, name: bytes) -> bool:
    if name == b"aggregate":
        is_named = request.sequences or request.may_hold(b"$out\0") or request.may_hold(b"$merge\0")
        return bool(is_named and _output_stages(request))
    return name not in _READ_ONLY


def is_plain_write(request: Message) -> bool:
    """An insert, update or delete that gets one reply, with nothing to decode at its end."""
    return not request.flags and request.wire is request.frame and request.command()[0] in DOCUMENT_WRITES


def inserts_with_ids(request: Message) -> bool:
    """Whether it is an insert that names each of its documents."""
    try:
        return request.command()[0] == b"insert" and all(map(_id_in, request.documents(b"documents")))
    except kinds.MalformedBson:
        return False


def only_deletes(request: Message) -> bool:
    name = request.command()[0]
    try:
        return name == b"delete" or (name in FIND_AND_MODIFY and b"update" not in request.fields)
    except kinds.MalformedBson:
        return False


def targets(request: Message) -> list[Target]:
    """Where a command that ``may_write`` may do so."""
    name, value = request.command()
    if name in _ONE_COLLECTION:
        return [(request.database(), value)]
    if name == b"dropDatabase":
        return [(request.database(), None)]
    if name == b"renameCollection":
        return [_split(value), _split(request.string(b"to"))]
    if name == b"aggregate":
        return [_output_target(stage, request.database()) for stage in _output_stages(request)]
    if name == BULK_WRITE:
        return [_split(entry.string()) for info in request.documents(b"nsInfo") for entry in _named(info, b"ns")]
    return [(None, None)]


def _named(document: bytes, *names: bytes) -> list[Element]:
    return [element for element in elements(document) if element.name in names]


def _split(namespace: bytes | None) -> Target:
    database, _, collection = (namespace or b"").partition(b".")
    return database or None, collection or None


def _output_stages(request: Message) -> list[Element]:
    stages = itertools.product(request.places(b"pipeline"), (b"$out", b"$merge"))
    return [stage for place, name in stages if (stage := element_within(request.frame, *place, name))]


def _output_target(output: Element, database: bytes | None) -> Target:
    if output.kind != kinds.DOCUMENT:
        return database, output.string()
    parts = fields(output.value)
    if b"into" in parts:
        return _output_target(parts[b"into"], database) if output.name == b"$merge" else (None, None)
    named = {name: element.string() for name, element in parts.items()}
    return named.get(b"db") or database, named.get(b"coll") or None


def was_refused(reply: Message) -> bool:
    """Whether mongod turned a command down without running it."""
    return reply.command()[0] != b"n" and reply.number(b"code") in _REFUSALS


def reports_results(request: Message) -> bool:
    """With ``w: 0`` mongod's reply counts no documents and lists no errors, whatever happened."""
    concern = request.fields.get(b"writeConcern")
    members = [part for part in concern.children() if part.name == b"w"] if concern else []
    return all(part.kind in (kinds.STRING, kinds.DOCUMENT) or (part.number() or 0) >= 1 for part in members)


def with_results(request: Message) -> Message:
    """The write with ``w: 1`` in place of ``w: 0``, if its client will never see the reply."""
    if not request.flags & MORE_TO_COME or reports_results(request):
        return request
    kept = (element for element in elements(request.body) if element.name != b"writeConcern")
    return Message(request.with_body(document_of([*kept, *elements_of({"writeConcern": {"w": 1}})])))


class Effect(IntEnum):
    CHANGES = auto()  # It may give documents new cached values.
    DELETES = auto()
    SPARES = auto()  # It changes only fields that are not cached.


class Statement(NamedTuple):
    """One insert, update or delete. With neither ``id`` nor ``filter``, there is no telling what it touches."""

    effect: Effect
    id: bytes | None = None
    filter: bytes | None = None
    options: tuple[Element, ...] = ()  # Those that bear on what the filter selects.
    many: bool = False
    upsert: bool = False


def statements(request: Message, cached: Set[bytes]) -> Iterator[Statement]:
    name = request.command()[0]
    if name == b"insert":
        for document in request.documents(b"documents"):
            yield Statement(Effect.CHANGES, _id_in(document))
    elif name in (b"update", b"delete"):
        for parts in map(fields, request.documents(name + b"s")):
            many = _is_set(parts, b"multi") if name == b"update" else not _is_set(parts, b"limit")
            yield _statement(parts, b"q", b"u", cached)._replace(many=many)
    elif name in FIND_AND_MODIFY:
        yield _statement(request.fields, b"query", b"update", cached)
    else:
        yield Statement(Effect.CHANGES)


def named_ids(request: Message, namespace: str, cached: Set[bytes], most: int | None = None) -> list[bytes] | None:
    """Those of a collection's documents whose cached values it may change. None unless it names them all."""
    found = _in_bulk(request, namespace, cached) if request.command()[0] == BULK_WRITE else statements(request, cached)
    try:
        listed = list(itertools.islice(found, most and most + 1))
    except kinds.MalformedBson:
        return None
    ids = [statement.id for statement in listed if statement.effect is not Effect.SPARES]
    return None if None in ids or (most and len(listed) > most) else list(filter(None, ids))


def _in_bulk(request: Message, namespace: str, cached: Set[bytes]) -> Iterator[Statement]:
    """Each operation starts with its kind and the number of its collection."""
    names = [[entry.string() for entry in _named(info, b"ns")] for info in request.documents(b"nsInfo")]
    others = {number for number, name in enumerate(names) if namespace.encode() not in name}
    for parts in map(fields, request.documents(b"ops")):
        first = next(iter(parts.values()), None)
        if first and first.number() in others:
            yield Statement(Effect.SPARES)
        elif first and first.name == b"insert" and (document := parts.get(b"document")):
            yield Statement(Effect.CHANGES, _id_in(document.value))
        elif first and first.name in (b"update", b"delete"):
            yield _statement(parts, b"filter", b"updateMods", cached)
        else:
            yield Statement(Effect.CHANGES)


def _is_set(parts: dict[bytes, Element], name: bytes) -> bool:
    return name in parts and any(parts[name].value)


def _id_in(document: bytes) -> bytes | None:
    """The ``_id`` of a document, or the one that a filter insists on."""
    if document.startswith(_LEADING_OBJECT_ID, 4) and len(document) > 21:  # As drivers send nearly every insert.
        return document[4:5] + document[9:21]
    for element in elements(document):
        if element.name == b"_id":
            return None if element.has_operators() or element.kind in _NOT_AN_ID else element.typed_value()
    return None


def _statement(parts: dict[bytes, Element], query: bytes, update: bytes, cached: Set[bytes]) -> Statement:
    upsert, collation = _is_set(parts, b"upsert"), parts.get(b"collation")
    if update not in parts:
        effect = Effect.DELETES
    else:
        effect = Effect.SPARES if not upsert and _spares(parts[update], cached) else Effect.CHANGES
    filter_ = parts[query].value if query in parts and parts[query].kind == kinds.DOCUMENT else document_of([])
    if not collation and (id_ := _id_in(filter_)):
        return Statement(effect, id_)
    if b"c" in parts:  # Variables of this statement alone.
        return Statement(effect)
    return Statement(effect, None, filter_, tuple(filter(None, (collation, parts.get(b"hint")))), upsert=upsert)


def _spares(update: Element, cached: Set[bytes]) -> bool:
    """Whether an update is only operators, on top-level fields that hold nothing cached. With none, all are."""
    assigned = _assigned_by(update) if cached else None
    return assigned is not None and not touching(assigned, cached)


def assignments(request: Message) -> list[Assignment] | None:
    """All that a write may do to the documents that it selects. None unless it is a short update by operators."""
    name, found = request.command()[0], []
    if name not in (b"update", *FIND_AND_MODIFY) or len(request.frame) > _MOST_ASSIGNING_BYTES:
        return None
    try:
        for parts in map(fields, request.documents(b"updates")) if name == b"update" else [request.fields]:
            update = parts.get(b"u" if name == b"update" else b"update")
            if not update or _is_set(parts, b"upsert") or (assigned := _assigned_by(update)) is None:
                return None
            found += assigned
    except kinds.MalformedBson:
        return None
    return found


def _assigned_by(update: Element) -> list[Assignment] | None:
    operators = update.children() if update.kind == kinds.DOCUMENT else []
    if not operators or not all(operator.name in _OPERATORS for operator in operators):
        return None
    found = []
    for operator in operators:
        for target in operator.children():
            found.append(Assignment(target.name, _text_set_by(target) if operator.name == b"$set" else None))
            if operator.name == b"$rename":
                found.append(Assignment(target.string() or b""))
    return found


def _text_set_by(target: Element) -> bytes | None:
    """Not through an array, which keeps its other elements, nor a string that a cache holds only as a mark."""
    text = target.string()
    if text is None or _POSITION.search(target.name) or b"\0" in text:
        return None
    return text if text.decode(errors="ignore").encode() == text else None
