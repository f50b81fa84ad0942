"""Start the installed ``hotfield`` command, and check that its cache serves a find."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pymongo import MongoClient

with tempfile.TemporaryDirectory() as data:
    command = [Path(sys.executable).with_name("hotfield"), "serve", "--listen", "127.0.0.1:0", "--data-dir", data]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as proxy:
        try:
            with MongoClient(re.search(r"mongodb://\S+", proxy.stdout.readline())[0]) as client:
                logs, query = client.app.logs, {"msg": re.compile("LINE 42$", re.IGNORECASE)}
                logs.insert_many({"_id": n, "msg": f"line {n}"} for n in range(2000))
                client.app.command("cacheCreate", "logs", fields=["msg"])
                assert list(logs.find(query)) == [{"_id": 42, "msg": "line 42"}]
                deadline = time.monotonic() + 30  # After a pause of the machine, the cache is behind for a moment.
                while logs.find(query).explain()["executionStats"]["totalDocsExamined"] != 1:
                    assert time.monotonic() < deadline, "the cache does not serve the find"
        finally:
            proxy.terminate()
print("The installed package served a find from its cache.")
