"""What the scans of one read share: its snapshot, its devices, and when to give up."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

from ...kernels.buckets import Bucket
from ...kernels.devices.interface import Search
from ...kernels.overtime import Overtime
from ...kernels.rowsets import RowSet
from .. import scans
from ..documents.snapshot import Snapshot
from ..placement import Placement
from . import costs

EVERY_ROW = 1 << 28  # As a limit.


@dataclass
class Scanner:
    """With an allowance, each step that could be long first spends its estimated cost, and no thread is waited for."""

    snapshot: Snapshot
    placement: Placement
    stop: threading.Event | None = None
    allowance: float | None = None  # The microseconds that are left.
    limit: int = EVERY_ROW  # A scan that finds far more rows raises Forward.
    buckets_read: int = 0

    def spend(self, microseconds: float = math.inf) -> None:
        """Raises Overtime, as may the rest."""
        if self.allowance is not None:
            self.allowance -= microseconds
            if self.allowance < 0:
                raise Overtime

    def rows(self, within: RowSet | None) -> RowSet:
        """With no rows to stay within, all living ones."""
        if within is not None:
            return within
        self.spend(self.snapshot.rows.used * costs.FOUND_ROW)
        return self.snapshot.living

    def scan(self, placement: Placement, buckets: Sequence[Bucket], search: Search, most_hits: int) -> scans.Hits:
        if self.allowance is None:
            return scans.scan(placement, buckets, search, most_hits, self.stop, self.snapshot.rows.used)
        cpu = placement.brief_cpu
        if not cpu or not (scanned := cpu.scan_within(buckets, search, most_hits, self.allowance)):
            raise Overtime
        hits, self.allowance = scanned
        return scans.Hits(hits)
