"""``hotfield pagerank``."""

import os
import sys

from bson import json_util
from pymongo.errors import PyMongoError

from ..spark import SparkUnavailable, page_rank_of_collection, require_spark
from ..startup import StartupError
from ..upstream.deployment import summary


def print_ranks(
    uri: str,
    namespace: str,
    ends: tuple[str, str],
    master: str,
    damping: float,
    iterations: int | None,
    limit: int | None,
) -> None:
    try:
        require_spark()
    except SparkUnavailable as error:
        raise StartupError(str(error)) from error
    from py4j.protocol import Py4JError
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

    if master.startswith("local"):  # Its workers must find this installation, and nothing else needs to find them.
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    try:
        with SparkSession.builder.master(master).appName("hotfield pagerank").getOrCreate() as spark:
            ranks = page_rank_of_collection(spark, uri, namespace, *ends, damping=damping, iterations=iterations)
    except ValueError as error:
        raise StartupError(f"{error}.") from error
    except PyMongoError as error:
        raise StartupError(f"The edges cannot be read ({summary(error)}). Check --upstream.") from error
    except (Py4JError, PySparkException) as error:
        lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith(("\t", " "))]
        raise StartupError(
            f"Spark failed ({lines[-1][:300]}). Check --master, and that its workers have Hotfield."
        ) from error
    for vertex, score in ranks[: limit or None]:
        print(json_util.dumps({"vertex": vertex, "score": score}))
