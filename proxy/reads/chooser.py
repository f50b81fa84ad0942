"""Choosing among a read's plans by their costs: before the search from estimates, and after it from what was found."""

from ...cache.forward import Forward, Reason
from ...cache.queries.costs import FETCH_BY_ID
from .plan import Forwarding, Plan, Read, declined
from .timings import Timings

MIN_SCAN = 2000  # What serving any read costs, in microseconds. mongod scans about a document in each.

_ROUGH_SCANS = 3  # An estimate of what an index or a limit spares mongod is trusted by this margin.
_FEW_FETCHES = 100 * FETCH_BY_ID  # Once the search has run, these are never worth a second thought.
_EAGER_FETCHES = 1000 * FETCH_BY_ID


class Chooser:
    def __init__(self, min_scan: int) -> None:
        """With a ``min_scan`` of 0, only a selective index or what a search finds can leave a read to mongod."""
        self.min_scan = min_scan
        self.timings = Timings(min_scan)

    def margin(self, forwarding: Forwarding) -> float:
        """What a plan must save for a search to be worth starting."""
        return self.min_scan * (_ROUGH_SCANS if forwarding.why else 1)

    def allowance(self, forwarding: Forwarding) -> float:
        """What a plan may cost once the search has run."""
        if self.min_scan:
            return max(forwarding.cost, _FEW_FETCHES)
        return 0 if forwarding.is_selective else forwarding.cost + _EAGER_FETCHES

    def ranked(self, read: Read) -> list[Plan]:
        """The plans that beat mongod, cheapest first. Raises Forward if none does."""
        plans, forwarding = read.plans()
        (forward, why, is_selective), overhead = forwarding, 0.0
        read.forward_cost = forward
        if self.min_scan and not read.is_searched:
            overhead = self.margin(forwarding) + read.search_cost
        else:
            forward = self.allowance(forwarding)
        costs = [overhead + plan.cost() for plan in plans]
        read.costs = {"forward": forward, **{plan.name: cost for plan, cost in zip(plans, costs, strict=True)}}
        if cheaper := sorted((cost, at) for at, cost in enumerate(costs) if cost < forward):
            return [plans[at] for _, at in cheaper]
        if why and (self.min_scan or is_selective or why.reason is Reason.PATTERN):
            raise why
        if overhead >= forward:
            raise Forward(Reason.QUICK, "mongod scans so small a collection sooner. --min-scan 0 would serve it")
        raise declined("so many documents may match that mongod is faster by itself")
