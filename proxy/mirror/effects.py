"""What a client's command may do to a cache, told from the request alone."""

import itertools
from collections.abc import Iterable, Set
from dataclasses import dataclass, field

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements, fields
from ..wire.messages import Message

MAX_NAMED = 256  # Reading more _ids than this would hold up the event loop.

# Commands that change no user collection. Any other may, whether or not it is known here.
_READ_ONLY = frozenset(
    b"""abortTransaction authenticate balancerStatus buildInfo buildinfo collStats collstats connPoolStats
    connectionStatus count createRole createUser currentOp dataSize dbHash dbStats dbstats distinct dropRole
    dropUser endSessions features filemd5 fsync fsyncUnlock getCmdLineOpts getDefaultRWConcern
    getFreeMonitoringStatus getLastError getLog getMore getParameter getnonce grantPrivilegesToRole
    grantRolesToRole grantRolesToUser hostInfo isdbgrid killAllSessions killCursors killOp killSessions
    listCollections listCommands listDatabases listIndexes listShards lockInfo logRotate logout ping
    planCacheClear profile refreshSessions replSetGetConfig replSetGetStatus revokePrivilegesFromRole
    revokeRolesFromRole revokeRolesFromUser rolesInfo saslContinue saslStart serverStatus setParameter
    startSession top updateRole updateUser usersInfo validate whatsmyuri atlasVersion""".split()
)
FIND_AND_MODIFY = frozenset({b"findAndModify", b"findandmodify"})
ALTERING = frozenset({b"collMod", b"create", b"createIndexes", b"deleteIndexes", b"dropIndexes"})
# Commands that touch only the collection that is their first value.
SINGLE_COLLECTION = FIND_AND_MODIFY | ALTERING | {b"insert", b"update", b"delete", b"drop", b"convertToCapped"}

_NOT_AN_ID = frozenset({kinds.ARRAY, kinds.REGEX, kinds.UNDEFINED})


def may_write(request: Message, name: bytes) -> bool:
    if name == b"aggregate":  # A pipeline that only mentions these is taken for a write, at a cost in speed.
        return b"$out\0" in request.frame or b"$merge\0" in request.frame
    return name not in _READ_ONLY


def reports_results(request: Message) -> bool:
    """With ``w: 0`` mongod's reply counts no documents and lists no errors, whatever happened."""
    concern = request.fields.get(b"writeConcern")
    return not concern or not any(part.name == b"w" and part.number() == 0 for part in concern.children())


@dataclass
class Touched:
    """The documents that a write may give new cached values."""

    ids: list[bytes] = field(default_factory=list)
    others: bool = False  # Some that it does not name.


def touched(request: Message, name: bytes, cached: Set[bytes]) -> Touched:
    """Raises MalformedBson."""
    found = Touched()
    if name == b"insert":
        for document in _few(request.documents(b"documents"), found):
            _add(found, next((element for element in elements(document) if element.name == b"_id"), None))
    elif name == b"update":
        for statement in map(fields, _few(request.documents(b"updates"), found)):
            _add_update(found, statement, b"q", b"u", cached)
    elif name in FIND_AND_MODIFY:
        if b"update" in request.fields:
            _add_update(found, request.fields, b"query", b"update", cached)
    elif name != b"delete":  # A deleted document is only a false candidate until the feed reports it.
        found.others = True
    return found


def _few(documents: Iterable[bytes], found: Touched) -> list[bytes]:
    first = list(itertools.islice(documents, MAX_NAMED + 1))
    found.others |= len(first) > MAX_NAMED
    return [] if found.others else first


def _add(found: Touched, id_: Element | None) -> None:
    if id_ is None or id_.kind in _NOT_AN_ID or (id_.kind == kinds.DOCUMENT and id_.value[5:6] == b"$"):
        found.others = True
    else:
        found.ids.append(id_.typed_value())


def _add_update(
    found: Touched, statement: dict[bytes, Element], query: bytes, update: bytes, cached: Set[bytes]
) -> None:
    upsert = statement.get(b"upsert")
    if (upsert is None or upsert.value == b"\0") and _spares(statement.get(update), cached):
        return
    conditions = statement[query].children() if query in statement and b"collation" not in statement else []
    _add(found, next((condition for condition in conditions if condition.name == b"_id"), None))


def _spares(update: Element | None, cached: Set[bytes]) -> bool:
    """Whether an update is only operators, on top-level fields that hold nothing cached."""
    operators = update.children() if update and update.kind == kinds.DOCUMENT else []
    if not operators or not all(operator.name.startswith(b"$") for operator in operators):
        return False
    paths = [target.name for operator in operators for target in operator.children()]
    paths += [new.string() or b"" for op in operators if op.name == b"$rename" for new in op.children()]
    return {_top(path) for path in paths}.isdisjoint(map(_top, cached))


def _top(path: bytes) -> bytes:
    return path.partition(b".")[0]
