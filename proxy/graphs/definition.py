"""What a graph is made of, and the form in which that is stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from ..mirror.definitions import Consistency, Definition, Namespace, check_apart, consistency_in, names_in, pins_in
from ..wire.errors import Code, CommandError

MAX_COLLECTIONS = 64
OPTIONS = ("edges", "from", "to", "weight", "label", "directed", "vertices", "attributes", "consistency", "devices")


class EdgeCollection(NamedTuple):
    source: str | None  # The name that the operator gave its deployment, unless that is the upstream.
    namespace: Namespace

    def __str__(self) -> str:
        return f"{self.source}:{self.namespace}" if self.source else str(self.namespace)


@dataclass(frozen=True)
class GraphDefinition:
    namespace: Namespace  # The graph's own name.
    edges: tuple[EdgeCollection, ...]
    ends: tuple[str, str]
    weight: str | None
    label: str | None
    directed: bool
    vertices: Namespace | None
    attributes: tuple[str, ...]
    consistency: Consistency
    devices: tuple[str, ...]

    @classmethod
    def of(cls, namespace: Namespace, options: Mapping[str, Any]) -> Self:
        """From the options of ``graphCreate``, which are also what is stored. Raises CommandError."""
        listed = options.get("edges")
        edges = tuple(
            _collection(entry, namespace.database) for entry in (listed if isinstance(listed, list) else [listed])
        )
        if not 1 <= len(set(edges)) == len(edges) <= MAX_COLLECTIONS:
            raise CommandError(Code.BadValue, f"edges must name 1 to {MAX_COLLECTIONS} collections, each once")
        source, target, weight, label, vertices = (
            _text(options, name) for name in ("from", "to", "weight", "label", "vertices")
        )
        if not source or not target:
            raise CommandError(
                Code.BadValue, 'graphCreate needs the fields of an edge\'s ends, such as from: "src", to: "dst"'
            )
        attributes, directed = names_in(options, "attributes", "age"), options.get("directed", True)
        if attributes and not vertices:
            raise CommandError(
                Code.BadValue, 'attributes need the collection that holds them, such as vertices: "people"'
            )
        _check_attributes(attributes)
        if not isinstance(directed, int | float):
            raise CommandError(Code.TypeMismatch, "directed must be true or false")
        home = Namespace(namespace.database, vertices) if vertices else None
        made = cls(
            namespace,
            edges,
            (source, target),
            weight,
            label,
            bool(directed),
            home,
            attributes,
            consistency_in(options),
            pins_in(options),
        )
        made.mirrored()
        if any(part.isdigit() for field in (source, target, weight or "", label or "") for part in field.split(".")):
            raise CommandError(
                Code.BadValue, "from, to, weight and label cannot have a numeric part, since they index no array"
            )
        return made

    def options(self) -> dict[str, Any]:
        edges = [
            {"source": source, "db": database, "collection": collection} if source else collection
            for source, (database, collection) in self.edges
        ]
        vertices = self.vertices and self.vertices.collection
        values = (
            edges,
            *self.ends,
            self.weight,
            self.label,
            self.directed,
            vertices,
            list(self.attributes),
            self.consistency.value,
            list(self.devices) or None,
        )
        return {name: value for name, value in zip(OPTIONS, values, strict=True) if value is not None}

    def mirrored(self) -> list[tuple[str | None, Definition]]:
        """For each edge collection and then the vertices: its source, and the fields to follow."""
        fields = [*self.ends, *filter(None, [self.weight, self.label])]
        parts = [(source, namespace, fields) for source, namespace in self.edges]
        parts += [(None, self.vertices, list(self.attributes) or ["_id"])] if self.vertices else []
        return [
            (source, Definition.checked(name, fields, self.consistency, False, self.devices))
            for source, name, fields in parts
        ]

    def guarded(self) -> list[Namespace]:
        """Those whose rights stand for the graph's. For another deployment, that is the upstream's of the same name."""
        names = [namespace for _, namespace in self.edges] + ([self.vertices] if self.vertices else [])
        elsewhere = all(name.database != self.namespace.database for name in names)
        return list(dict.fromkeys([*names, self.namespace] if elsewhere else names))


def _text(options: Mapping[str, Any], name: str) -> str | None:
    value = options.get(name)
    if name in options and not (isinstance(value, str) and value):
        raise CommandError(Code.TypeMismatch, f"{name} must be a name, as a string")
    return value


def _check_attributes(attributes: Sequence[str]) -> None:
    check_apart(attributes, "attribute")
    for name in attributes:
        if name.partition(".")[0] in ("_id", "vertex"):
            raise CommandError(Code.BadValue, f"{name!r} cannot be an attribute: replies give the _id as vertex")


def _collection(entry: Any, database: str) -> EdgeCollection:
    if isinstance(entry, str):
        return EdgeCollection(None, Namespace(database, entry))
    shaped = isinstance(entry, dict) and {"source", "collection"} <= entry.keys() <= {"source", "db", "collection"}
    if not shaped or not all(isinstance(value, str) and value for value in entry.values()):
        example = 'edges: "follows", or edges: ["follows", {source: "eu", collection: "follows"}]'
        raise CommandError(Code.TypeMismatch, f"graphCreate needs its edge collections, as {example}")
    return EdgeCollection(entry["source"], Namespace(entry.get("db", database), entry["collection"]))
