"""Ray and Spark on this machine, in a network namespace that has only loopback."""

import os
import socket
import sys

import psutil


def require_isolation():
    assert [name for _, name in socket.if_nameindex() if _is_up(name)] == ["lo"], "run this through make"


def _is_up(name):
    with open("/proc/net/route") as routes:
        return name == "lo" or any(line.split()[0] == name for line in routes)


def local_spark():
    from pyspark.sql import SparkSession

    require_isolation()
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost")
    settings = {"spark.ui.enabled": False, "spark.ui.showConsoleProgress": False, "spark.driver.memory": "3g"}
    return (
        SparkSession.builder.master("local[2]").config(map=settings | {"spark.sql.shuffle.partitions": 2}).getOrCreate()
    )


def actor_processes(ancestor=None):
    return [one for one in psutil.Process(ancestor).children(recursive=True) if _is_actor(one)]


def _is_actor(process):
    try:
        return " ".join(process.cmdline()).startswith("ray::Actor")
    except psutil.Error:
        return False
