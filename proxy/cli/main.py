"""The commands and their options. Heavy imports wait until a command runs, so that ``--help`` is quick."""

import logging
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from ... import __version__
from ..startup import StartupError
from .logs import Format, Level, start_logging
from .terminal import fail, out

app = typer.Typer(
    help="A MongoDB proxy that serves searches, pages, counts and facets from CPU or GPU memory.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # They print local variables, passwords among them.
)


def _option(name: str, metavar: str | None, help_: str) -> Any:
    variable = f"HOTFIELD_{name.partition('/')[0].upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, metavar=metavar, help=help_, case_sensitive=False)


DEFAULT_LISTEN = "127.0.0.1:27027"
Upstream = Annotated[str | None, _option("upstream", "URI", "The deployment to stand in front of. Default: embed one.")]
UpstreamFile = Annotated[Path | None, _option("upstream-file", "FILE", "Read that URI from here, again on SIGHUP.")]
Listen = Annotated[str, _option("listen", "HOST:PORT", "Where clients connect.")]
Devices = Annotated[str, _option("devices", "LIST", "auto, cpu, cpu:N, cuda, ray:N, or a list like cuda:0,cuda:2.")]
RayAddress = Annotated[str | None, _option("ray-address", "HOST:PORT", "The cluster for ray:N. Default: start one.")]
Uri = Annotated[str | None, _option("uri", "URI", "The proxy, with any login. Default: --listen.")]
AsJson = Annotated[bool, _option("json", None, "Print JSON instead of tables.")]
Mongod = Annotated[Path | None, _option("mongod", "PROGRAM", "The mongod to embed, if not the one on PATH.")]


def _is_from_environment(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name == "ENVIRONMENT"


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
    context: typer.Context,
    upstream: Upstream = None,
    upstream_file: UpstreamFile = None,
    listen: Listen = DEFAULT_LISTEN,
    devices: Devices = "auto",
    cache: Annotated[
        list[str] | None, _option("cache", "DB.COLL:FIELD[,FIELD]", "Create this cache at start. May be repeated.")
    ] = None,
    data_dir: Annotated[
        Path | None, _option("data-dir", "DIR", "The embedded mongod's data. Default: ~/.local/share/hotfield.")
    ] = None,
    mongod: Mongod = None,
    advertise: Annotated[
        str | None, _option("advertise", "HOST:PORT", "The address that clients use, under NAT or TLS.")
    ] = None,
    secondaries: Annotated[
        bool, _option("secondaries/--no-secondaries", None, "Relay to secondaries on the ports after --listen.")
    ] = True,
    fixed_ports: Annotated[
        bool, _option("fixed-ports", None, "Keep each member on one port, so that elections are just as direct.")
    ] = False,
    max_memory: Annotated[
        str | None, _option("max-memory", "SIZE", "For caches and queries, such as 8GB. Default: half the machine's.")
    ] = None,
    max_connections: Annotated[int, _option("max-connections", "N", "Refuse clients past this many.")] = 10_000,
    tls_cert: Annotated[Path | None, _option("tls-cert", "FILE", "Require TLS, with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, _option("tls-key", "FILE", "Its key, if that is in another file.")] = None,
    tls_client_ca: Annotated[
        Path | None, _option("tls-client-ca", "FILE", "Require client certificates signed by these.")
    ] = None,
    metrics: Annotated[str | None, _option("metrics", "HOST:PORT", "Serve /metrics, /healthz and /readyz.")] = None,
    source: Annotated[
        list[str] | None, _option("source", "NAME=URI", "Another replica set that graphs may take edges from.")
    ] = None,
    min_scan: Annotated[
        int, _option("min-scan", "N", "Serve only what saves the time of scanning N documents. 0 tries all.")
    ] = 2000,
    verify: Annotated[float, _option("verify", "FRACTION", "Repeat this share of served finds on mongod.")] = 0,
    drain_seconds: Annotated[float, _option("drain-seconds", "N", "How long requests get to finish on SIGTERM.")] = 30,
    log_format: Annotated[Format, _option("log-format", "text|json", "The form of log lines.")] = Format.TEXT,
    log_level: Annotated[
        Level, _option("log-level", "debug|info|warning|error", "The least that is logged.")
    ] = Level.INFO,
    log_queries: Annotated[bool, _option("log-queries", None, "Let query values appear in the log.")] = False,
    ray_address: RayAddress = None,
    spill_dir: Annotated[
        Path | None, _option("spill-dir", "DIR", "Keep the host's copy of values in files, outside --max-memory.")
    ] = None,
    state_dir: Annotated[
        Path | None, _option("state-dir", "DIR", "Save the caches there, and restart from what was saved.")
    ] = None,
    load_cursors: Annotated[int, _option("load-cursors", "N", "The most cursors that loads keep busy at once.")] = 4,
    auto_cache: Annotated[bool, _option("auto-cache", None, "Cache the fields that slow reads need.")] = False,
    auto_cache_idle: Annotated[
        float, _option("auto-cache-idle", "SECONDS", "Drop such a field when no read has used it for so long.")
    ] = 3600,
) -> None:
    """Run the proxy."""
    from .. import machine, tls
    from ..app import Settings
    from ..relay.listener import ListenOptions
    from . import serving, values

    start_logging(log_format, log_level, log_queries)
    values.within(verify, 0, 1, "--verify")
    values.within(min_scan, 0, 1_000_000_000, "--min-scan")
    values.within(max_connections, 1, 1_000_000, "--max-connections")
    values.within(drain_seconds, 0, 3600, "--drain-seconds")
    values.within(load_cursors, 1, 64, "--load-cursors")
    values.within(auto_cache_idle, 1, 100_000_000, "--auto-cache-idle")
    if _is_from_environment(context, "cache"):  # Whole, since it was cut at every space.
        cache = [os.environ["HOTFIELD_CACHE"]]
    if "HOTFIELD_NO_SECONDARIES" in os.environ:
        secondaries &= not values.switch(os.environ["HOTFIELD_NO_SECONDARIES"], "HOTFIELD_NO_SECONDARIES")
    if fixed_ports and not secondaries:
        raise StartupError("--fixed-ports needs a port for each member, so it cannot go with --no-secondaries.")
    data_home = Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share")
    settings = Settings(
        listen=values.address(listen, "--listen"),
        upstream=values.upstream(upstream, upstream_file),
        upstream_file=upstream_file,
        data_dir=(data_dir or data_home / "hotfield").expanduser(),
        mongod=mongod,
        listening=ListenOptions(
            advertise=values.address(advertise, "--advertise") if advertise else None,
            tls=tls.for_clients(tls_cert, tls_key, tls_client_ca),
            max_connections=machine.allow_connections(max_connections),
            secondaries=secondaries,
            fixed_ports=fixed_ports,
        ),
        tls_files=(tls_cert, tls_key, tls_client_ca),
        devices=devices,
        ray_address=ray_address,
        spill_dir=spill_dir and values.spill_dir(spill_dir),
        state_dir=state_dir and state_dir.expanduser(),
        load_cursors=load_cursors,
        auto_cache=auto_cache,
        auto_idle_seconds=auto_cache_idle,
        caches=values.caches(cache or ()),
        max_memory=values.size(max_memory, "--max-memory") if max_memory else machine.memory() // 2,
        metrics=values.address(metrics, "--metrics") if metrics else None,
        sources=values.sources(source or []),
        min_scan=min_scan,
        verify=verify,
        log_queries=log_queries,
        drain_seconds=drain_seconds,
    )
    serving.run(serving.serve(settings, out.print if log_format is Format.TEXT else logging.getLogger("hotfield").info))


@app.command()
def demo(
    listen: Listen = DEFAULT_LISTEN,
    devices: Devices = "auto",
    mongod: Mongod = None,
    lines: Annotated[int, _option("lines", "N", "Load at most this many lines.")] = 1_000_000,
    keep_serving: Annotated[bool, _option("serve/--no-serve", None, "Keep serving after the table.")] = True,
) -> None:
    """Load real text, time the same queries direct and proxied, and keep serving."""
    from ..app import Settings
    from . import serving, values
    from .demo import run_demo

    start_logging()
    values.within(lines, 1, 100_000_000, "--lines")
    settings = Settings(listen=values.address(listen, "--listen"), mongod=mongod, devices=devices, drain_seconds=1)
    serving.run(run_demo(settings, lines, keep_serving))


@app.command()
def status(uri: Uri = None, listen: Listen = DEFAULT_LISTEN, as_json: AsJson = False) -> None:
    """Show the caches, devices, lag and hit rates of a running proxy."""
    from .client import proxy_client
    from .status import show_status

    with proxy_client(uri, listen) as client:
        show_status(client, as_json)


@app.command()
def advise(
    uri: Uri = None,
    listen: Listen = DEFAULT_LISTEN,
    apply: Annotated[bool, typer.Option("--apply", help="Create the caches that it suggests.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the slow reads that a running proxy has forwarded, and the fields to cache for each."""
    from .advise import show_advice
    from .client import proxy_client

    with proxy_client(uri, listen) as client:
        show_advice(client, apply, as_json)


@app.command()
def explain(
    namespace: Annotated[str, typer.Argument(metavar="DB.COLL", help="The collection.")],
    filter_: Annotated[str, typer.Argument(metavar="FILTER", help="As JSON, or as mongosh takes it: {name: /ann/i}.")],
    sort: Annotated[str | None, typer.Option("--sort", metavar="SORT", help="Such as {date: -1}.")] = None,
    limit: Annotated[int, typer.Option("--limit", metavar="N", help="The size of a page.")] = 0,
    uri: Uri = None,
    listen: Listen = DEFAULT_LISTEN,
) -> None:
    """Say in words what a running proxy would do with a find, and why."""
    from . import values
    from .client import proxy_client
    from .explain import show_explanation
    from .shell_syntax import document

    values.within(limit, 0, 2**31 - 1, "--limit")
    options = {"filter": document(filter_, "FILTER"), "sort": document(sort or "{}", "--sort"), "limit": limit}
    collection = values.namespace(namespace)
    with proxy_client(uri, listen) as client:
        show_explanation(client, collection, options)


@app.command()
def doctor(
    upstream: Upstream = None,
    upstream_file: UpstreamFile = None,
    devices: Devices = "auto",
    mongod: Mongod = None,
    ray_address: RayAddress = None,
) -> None:
    """Check the upstream, the proxy's privileges and the devices, and say what to fix."""
    from . import serving, values
    from .doctor import run_doctor

    start_logging(level=Level.WARNING)
    serving.run(run_doctor(values.upstream(upstream, upstream_file), mongod, devices, ray_address))


@app.command("compile")
def compile_kernels(devices: Devices = "auto") -> None:
    """Compile the kernels ahead, so that the first start can serve at once."""
    from .compiling import compile_all

    start_logging()
    compile_all(devices)


@app.command()
def pagerank(
    edges: Annotated[str, typer.Argument(metavar="DB.COLL", help="The collection of edges.")],
    source: Annotated[str, _option("from", "FIELD", "The path of an edge's start.")],
    target: Annotated[str, _option("to", "FIELD", "The path of its end.")],
    upstream: Annotated[str, _option("upstream", "URI", "The deployment, as Spark's workers reach it.")],
    master: Annotated[str, _option("master", "URL", "The Spark cluster.")] = "local[*]",
    damping: Annotated[float, _option("damping", "FRACTION", "The chance of following an edge.")] = 0.85,
    iterations: Annotated[int | None, _option("iterations", "N", "Default: until the scores settle.")] = None,
    limit: Annotated[int | None, _option("limit", "N", "Print only the best.")] = None,
) -> None:
    """Run PageRank on Spark, and print each vertex and score as a line of JSON, best first."""
    from . import values
    from .pagerank import print_ranks

    values.within(limit or 0, 0, 2**62, "--limit")
    print_ranks(values.upstream(upstream) or "", edges, (source, target), master, damping, iterations, limit)


def main() -> None:
    try:
        app(prog_name="hotfield")
    except StartupError as error:
        fail(str(error))
