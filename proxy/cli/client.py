"""A connection to a running proxy, for the commands that ask one."""

import contextlib
from collections.abc import Iterator
from typing import Any

from pymongo import MongoClient
from pymongo.errors import ConfigurationError, OperationFailure, PyMongoError

from ..startup import StartupError
from ..upstream.deployment import summary
from . import values

Client = MongoClient[dict[str, Any]]

NOT_A_PROXY = "--uri names a mongod. Give the proxy's address instead."
_COMMAND_NOT_FOUND = 59


@contextlib.contextmanager
def proxy_client(uri: str | None, listen: str) -> Iterator[Client]:
    """With no ``uri``, to the proxy that has this ``--listen``. Raises StartupError, also for a command that fails."""
    address = values.address(listen, "--listen")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    try:
        client = Client(
            uri or f"mongodb://{address._replace(host=host)}", directConnection=True, serverSelectionTimeoutMS=3000
        )
    except (ConfigurationError, ValueError) as error:
        raise StartupError("--uri is not a usable URI. Write it as mongodb://[USER:PASSWORD@]HOST:PORT.") from error
    try:
        with client:
            yield client
    except OperationFailure as error:
        if error.code == _COMMAND_NOT_FOUND:
            raise StartupError(NOT_A_PROXY) from error
        raise StartupError(f"The proxy refused ({summary(error)}). Put a user and password in --uri.") from error
    except PyMongoError as error:
        raise StartupError(f"No proxy answered ({summary(error)}). Start one, or name it with --uri.") from error


def ask(client: Client, command: str) -> dict[str, Any]:
    reply = client.admin.command(command)
    return {name: value for name, value in reply.items() if name not in ("ok", "$clusterTime", "operationTime")}
