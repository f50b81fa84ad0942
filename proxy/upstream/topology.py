"""The servers of a deployment, as a driver's monitors see them."""

import re
from typing import Any, NamedTuple, Self

from pymongo.server_description import ServerDescription
from pymongo.server_type import SERVER_TYPE
from pymongo.topology_description import TOPOLOGY_TYPE, TopologyDescription

_REPLICA_SETS = (TOPOLOGY_TYPE.ReplicaSetWithPrimary, TOPOLOGY_TYPE.ReplicaSetNoPrimary)
_NOT_PRIMARY = (SERVER_TYPE.RSGhost, SERVER_TYPE.RSOther, SERVER_TYPE.RSSecondary)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError."""
        found = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\s]+)):([0-9]{1,5})", text.strip())
        if not found or int(found[3]) > 65535:
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:27027")
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Topology:
    def __init__(self, description: TopologyDescription) -> None:
        self.description = description
        servers = {_address_of(server): server for server in description.server_descriptions().values()}
        known = {address: server for address, server in servers.items() if server.is_server_type_known}
        self.is_single = description.topology_type == TOPOLOGY_TYPE.Single
        # The one server that the driver was told to use stands for the primary, whatever its role.
        self.primary = min((at for at, server in known.items() if self.is_single or server.is_writable), default=None)
        self.answering = set(known)
        self.readable = {address for address, server in known.items() if server.is_readable}
        self.arbiters = {address for address, server in known.items() if server.server_type == SERVER_TYPE.RSArbiter}
        self.members = set(servers) if description.topology_type in _REPLICA_SETS else set()  # Whether up or not.
        self.processes: set[Any] = {(one.topology_version or {}).get("processId") for one in known.values()} - {None}
        self.lacks_primary = not self.primary and any(one.server_type in _NOT_PRIMARY for one in known.values())
        # A driver never recovers when a replica set's member turns into a standalone, or the other way round.
        self.is_outdated = not servers or (self.is_single and any(one.replica_set_name for one in known.values()))


def _address_of(server: ServerDescription) -> Address:
    return Address(server.address[0], server.address[1] or 0)
