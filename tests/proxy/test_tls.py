import asyncio
import gc
import signal
import socket
import ssl
import time
from types import SimpleNamespace

import pytest
import trustme
from pymongo import MongoClient, uri_parser
from pymongo.errors import PyMongoError

from harness.mongod import replica_set
from harness.oracle import Pair
from harness.proxy import ProxyProcess, ThreadedProxy
from harness.waiting import eventually
from harness.wire import WireClient, body, op_msg
from hotfield.proxy import tls
from hotfield.proxy.startup import StartupError
from hotfield.proxy.upstream import uris


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    server, client = authority.issue_cert("127.0.0.1"), authority.issue_cert("client.example.test")
    blobs = {
        "ca": authority.cert_pem,
        "other_ca": trustme.CA().cert_pem,
        "server": server.private_key_and_cert_chain_pem,
        "cert": server.cert_chain_pems[0],
        "key": server.private_key_pem,
        "client": client.private_key_and_cert_chain_pem,
    }
    for name, blob in blobs.items():
        blob.write_to_path(folder / f"{name}.pem")
    return SimpleNamespace(**{name: folder / f"{name}.pem" for name in blobs})


@pytest.fixture(scope="module")
def upstream(files, tmp_path_factory):
    """A mongod that takes only TLS, and only with a client certificate."""
    options = ["--tlsMode", "requireTLS", "--tlsCertificateKeyFile", files.server, "--tlsCAFile", files.ca]
    client = {"tlsCAFile": str(files.ca), "tlsCertificateKeyFile": str(files.client)}
    with replica_set(tmp_path_factory.mktemp("tls_mongod"), *options, **client) as (server,):
        yield f"{server.uri}/?tls=true&tlsCAFile={files.ca}&tlsCertificateKeyFile={files.client}"


def test_tls_on_both_sides(files, upstream, tmp_path):
    options = ["--upstream", upstream, "--tls-cert", files.cert, "--tls-key", files.key, "--tls-client-ca", files.ca]
    trusting = {"tlsCAFile": str(files.ca)}
    with ProxyProcess(tmp_path / "log", "serve", *options) as proxy, MongoClient(upstream) as direct:
        with MongoClient(proxy.uri, tlsCertificateKeyFile=str(files.client), **trusting) as client:
            pair = Pair(direct, client).load([{"s": "old"}], "s")
            pair.proxied.insert_many({"s": "new", "load": "x" * 1_000_000} for _ in range(20))
            assert len(pair.same({"s": "new"}, served=True)) == 20
            pair.discard()
        with MongoClient(proxy.uri, serverSelectionTimeoutMS=1000, **trusting) as nameless, pytest.raises(PyMongoError):
            nameless.admin.command("ping")
        with WireClient(proxy.port) as plain:
            plain.send(op_msg(body({"ping": 1, "$db": "admin"})))
            assert plain.is_closed()
        assert "error:" not in proxy.output()


def test_sighup_reloads_the_certificate_and_the_login_and_drops_no_client(files, standalone, tmp_path):
    certificate, uri, authority = tmp_path / "server.pem", tmp_path / "uri", trustme.CA()
    certificate.write_bytes(files.server.read_bytes())
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    uri.write_text(f"{standalone.uri}\n")

    def hang_up(words):
        proxy.process.send_signal(signal.SIGHUP)
        eventually(lambda: words in proxy.output())

    def connection_id(client):
        return client.admin.command("hello")["connectionId"]

    with (
        ProxyProcess(tmp_path / "log", "serve", "--upstream-file", uri, "--tls-cert", certificate) as proxy,
        MongoClient(proxy.uri, tlsCAFile=str(files.ca)) as early,
    ):
        certificate.write_text("half written")
        hang_up("Keeping the certificates as before")
        before = connection_id(early)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
        hang_up("Reloaded the certificates")
        with MongoClient(proxy.uri, tlsCAFile=str(tmp_path / "ca.pem")) as late:
            assert connection_id(late) > connection_id(early) == before
        assert "Reloaded the upstream's login" in proxy.output()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["", "\n", "\r\n", "\r", " \n\n"])
def test_the_upstream_file_may_be_saved_in_any_ordinary_way(tmp_path, encoding, end):
    (tmp_path / "uri").write_bytes(f"# Rotated monthly.\nmongodb://u:pä@db.test{end}".encode(encoding))
    assert uris.read(tmp_path / "uri") == "mongodb://u:pä@db.test"


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"", "holds 0"), (b"a\nb", "holds 2"), (b"p\xe4", "not text in UTF-8"), (None, "No such file")],
)
def test_an_unusable_upstream_file_says_why(tmp_path, content, words):
    if content is not None:
        (tmp_path / "uri").write_bytes(content)
    with pytest.raises(StartupError, match=words):
        uris.read(tmp_path / "uri")


def test_an_upstream_with_an_untrusted_certificate_is_refused(files, upstream):
    with pytest.raises(StartupError, match="certificate verify failed"):
        ThreadedProxy(upstream.replace(str(files.ca), str(files.other_ca)))


@pytest.mark.parametrize("authority", ["ca", "other_ca"])
def test_a_handshake_that_is_given_up_is_no_fault(files, upstream, proxy, faults, authority):
    (address,) = uri_parser.parse_uri(upstream)["nodelist"]
    context = ssl.create_default_context(cafile=getattr(files, authority))

    async def give_up(turns):
        with socket.create_connection(address) as link:  # As PyMongo connects.
            connect = proxy.loop.create_connection(asyncio.Protocol, sock=link, ssl=context, server_hostname=address[0])
            task = asyncio.create_task(connect)
            for _ in range(turns):
                await asyncio.sleep(0)
                time.sleep(0.05)  # mongod answers while the loop is busy.
            task.cancel()
            await asyncio.wait([task])

    for turns in (1, 2):
        asyncio.run_coroutine_threadsafe(give_up(turns), proxy.loop).result(20)
    gc.collect()
    assert faults == []
    proxy.loop.call_exception_handler({"message": "Any other is", "exception": ssl.SSLError()})
    assert faults.pop().startswith("Any other is")


@pytest.mark.parametrize(
    ("options", "verified", "named"),
    [
        ({"tls": True}, True, True),
        ({"tlsallowinvalidhostnames": True}, True, False),
        ({"tlsinsecure": True}, False, False),
    ],
)
def test_clients_links_are_verified_as_the_uri_says(options, verified, named):
    context = tls.for_upstream(options)
    assert (context.verify_mode == ssl.CERT_REQUIRED, context.check_hostname) == (verified, named)


@pytest.mark.parametrize(
    "encode", [lambda text: text.replace("\n", "\r\n").encode(), lambda text: text.encode("utf-8-sig")]
)
def test_certificates_saved_on_windows_load(files, tmp_path, encode):
    for name in ("server", "ca"):
        (tmp_path / name).write_bytes(encode(getattr(files, name).read_text()))
    assert tls.for_clients(tmp_path / "server", None, tmp_path / "ca").cert_store_stats()["x509_ca"] == 1


def test_unusable_certificates_say_why(files, tmp_path):
    (tmp_path / "wide").write_bytes(files.server.read_text().encode("utf-16"))
    (tmp_path / "der").write_bytes(ssl.PEM_cert_to_DER_cert(files.cert.read_text()))
    for arguments, words in [
        ((tmp_path / "wide", None, None), "is UTF-16"),
        ((tmp_path / "der", files.key, None), "is not PEM"),
        ((tmp_path / "absent", None, None), "No such file"),
        ((files.cert, None, None), "in the same file or in --tls-key"),
        ((files.cert, files.client, None), "not the certificate's"),
        ((files.server, None, tmp_path / "der"), "--tls-client-ca takes PEM"),
        ((None, files.key, None), "need --tls-cert"),
    ]:
        with pytest.raises(StartupError, match=words):
            tls.for_clients(*arguments)
