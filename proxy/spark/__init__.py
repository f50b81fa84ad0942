"""PageRank on Spark, for edges that are too many for one proxy. The vertices must fit in the driver."""

import importlib.util
import os
import shutil
from typing import Any

from ...kernels.ranks.pagerank import Walk

_USUAL = Walk()


class SparkUnavailable(ImportError):
    """The message says what to install."""


def require_spark() -> None:
    if not all(map(importlib.util.find_spec, ("pyspark", "pyarrow", "pandas"))):
        raise SparkUnavailable("PageRank on Spark needs the spark extra: pip install 'hotfield[spark]'.")
    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        raise SparkUnavailable("Spark needs Java 17 or later. Install it, and put it on PATH or set JAVA_HOME.")


def page_rank(
    edges: Any,
    source: str = "src",
    target: str = "dst",
    *,
    damping: float = _USUAL.damping,
    iterations: int | None = None,
    tolerance: float = _USUAL.tolerance,
) -> Any:
    """From a DataFrame of edges to one of ``vertex`` and ``score``, as ``graphPageRank`` has them, in no order.

    An edge with a null end is skipped. Raises ValueError or SparkUnavailable.
    """
    walk = _walk(damping, iterations, tolerance)
    from .ranking import ranked

    return edges.sparkSession.createDataFrame(ranked(edges, source, target, walk))


def page_rank_of_collection(
    spark: Any,
    uri: str,
    namespace: str,
    source: str = "src",
    target: str = "dst",
    *,
    damping: float = _USUAL.damping,
    iterations: int | None = None,
    tolerance: float = _USUAL.tolerance,
) -> list[tuple[Any, float]]:
    """Each vertex and its score, best first. Raises ValueError, PyMongoError or SparkUnavailable."""
    walk = _walk(damping, iterations, tolerance)
    from .collection import decoded, edges_in
    from .ranking import ranked

    ranks = ranked(edges_in(spark, uri, namespace, source, target), "a", "b", walk).sort_by([("score", "descending")])
    return list(zip(decoded(ranks["vertex"].to_pylist()), ranks["score"].to_pylist(), strict=True))


def _walk(damping: float, iterations: int | None, tolerance: float) -> Walk:
    require_spark()
    if not (0 <= damping < 1 and tolerance > 0 and (iterations or 0) >= 0):
        raise ValueError("damping must be from 0 to less than 1, tolerance above 0, and iterations not negative")
    return Walk(damping, iterations, tolerance)
