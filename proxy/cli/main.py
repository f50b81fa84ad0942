"""The commands and their options. Heavy imports wait until a command runs, so that ``--help`` is quick."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from ... import __version__
from ..startup import StartupError
from .terminal import fail

app = typer.Typer(
    help="A MongoDB proxy that serves $regex and equality finds from CPU or GPU memory.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # They print local variables, passwords among them.
)


def _option(name: str, metavar: str, help_: str) -> Any:
    variable = f"HOTFIELD_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, metavar=metavar, help=help_)


DEFAULT_LISTEN = "127.0.0.1:27027"
Listen = Annotated[str, _option("listen", "HOST:PORT", "Where clients connect.")]
Devices = Annotated[str, _option("devices", "LIST", "auto, cpu, cpu:N, cuda, or a list like cuda:0,cuda:2.")]
Mongod = Annotated[Path | None, _option("mongod", "PROGRAM", "The mongod to embed, if not the one on PATH.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hotfield {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def serve(
    upstream: Annotated[
        str | None,
        _option("upstream", "URI", "The deployment to stand in front of. Without it, embed a mongod."),
    ] = None,
    listen: Listen = DEFAULT_LISTEN,
    devices: Devices = "auto",
    cache: Annotated[
        list[str] | None,
        _option("cache", "DB.COLL:FIELD[,FIELD]", "Create this cache at start. May be repeated."),
    ] = None,
    advertise: Annotated[
        str | None,
        _option("advertise", "HOST:PORT", "The address that clients use, if NAT hides the proxy's own."),
    ] = None,
    data_dir: Annotated[
        Path | None,
        _option("data-dir", "DIR", "The embedded mongod's data. Default: ~/.local/share/hotfield."),
    ] = None,
    mongod: Mongod = None,
) -> None:
    """Run the proxy."""
    from ..app import Settings
    from . import serving

    if upstream is not None and not upstream.strip():
        raise StartupError("--upstream is empty. Give a URI, or leave the option out to embed a mongod.")
    data_home = Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share")
    settings = Settings(
        listen=serving.parse_address(listen, "--listen"),
        upstream=upstream and upstream.strip(),
        data_dir=(data_dir or data_home / "hotfield").expanduser(),
        mongod=mongod,
        advertise=serving.parse_address(advertise, "--advertise") if advertise else None,
        devices=devices,
        caches=tuple(map(serving.parse_cache, cache or ())),
    )
    serving.run(serving.serve(settings))


@app.command()
def demo(
    listen: Listen = DEFAULT_LISTEN,
    devices: Devices = "auto",
    mongod: Mongod = None,
    lines: Annotated[int, _option("lines", "N", "Load at most this many lines.")] = 1_000_000,
    keep_serving: Annotated[
        bool,
        typer.Option("--serve/--no-serve", envvar="HOTFIELD_SERVE", help="Keep serving after the table."),
    ] = True,
) -> None:
    """Load real text, time the same queries direct and proxied, and keep serving."""
    from ..app import Settings
    from . import serving
    from .demo import run_demo

    if lines < 1:
        raise StartupError("--lines must be at least 1.")
    settings = Settings(listen=serving.parse_address(listen, "--listen"), mongod=mongod, devices=devices)
    serving.run(run_demo(settings, lines, keep_serving))


def main() -> None:
    try:
        app(prog_name="hotfield")
    except StartupError as error:
        fail(str(error))
