"""The limits of a stock kernel and of Docker's defaults that a large deployment runs into."""

import math

from dsst_agents.protocol.estimator import Design

# Linux has one table of neighbours for all network namespaces. It refuses entries beyond
# net.ipv4.neigh.default.gc_thresh3, and a link that gets none carries nothing.
_STOCK_ARP = 1024
_HOSTS_OWN = 128  # entries left for the host and its other containers
# Swarm gives a network 256 addresses. Each host takes one, and so does a task that is replaced.
_STOCK_TASKS = 200
_SUBNET = "10.212.0.0"  # far from 10.0.0.0, where Swarm begins to hand out its own


def arp_warning(design: Design, swarm: bool) -> str | None:
    """Each end of a connection has an entry: for neighbours, and for the plant and the monitor."""
    entries = sum(map(len, design.neighbours)) + 4 * design.p + 2
    if entries + _HOSTS_OWN <= _STOCK_ARP:
        return None
    size = 1 << math.ceil(math.log2(4 * entries))  # the kernel begins to evict at half
    shared = " on all hosts together" if swarm else ""
    return (
        f"these containers need about {entries} ARP entries{shared}, and a stock Linux kernel has "
        f"{_STOCK_ARP} for everything on a host; beyond that, links fail at random. First, on "
        f"{'each' if swarm else 'the'} Docker host:\n  sudo sysctl -w "
        f"net.ipv4.neigh.default.gc_thresh2={size // 2} net.ipv4.neigh.default.gc_thresh3={size}"
    )


def swarm_subnet(tasks: int) -> str | None:
    """One with room for each task twice; None if Swarm's own will do."""
    if tasks <= _STOCK_TASKS:
        return None
    return f"{_SUBNET}/{32 - math.ceil(math.log2(2 * tasks))}"
