"""What one node sends to a neighbour. In a set of nodes, bit k stands for node k, from 0."""

from typing import NamedTuple

from dsst_agents.packing import Array


class Partial(NamedTuple):
    """A partial sum of phi over the nodes on the sender's side of a link.

    It says exactly what it holds, so it can be decoded and certified whatever the network does.
    """

    heard: int  # the nodes that it speaks for
    pooled: int  # those whose sensor is summed into its row of D
    alone: int  # those whose sensor has a row to itself
    accused: int  # those that report their own sensor as spoofed
    oldest: int  # the tick of its oldest contribution
    since: int  # every sensor in it has been passing its sanity check since this tick
    inflation: float  # the most that gaps in a window have amplified its noise
    rows: Array  # z for each row, carried forward to the message's tick, then the row's size


class Message(NamedTuple):
    tick: int
    phase: int  # which of the tick's exchanges; `consensus` has only 0
    digest: int  # of the sender's table of links
    table: list[int]  # key, counter, key, ...; empty while the neighbours agree
    partial: Partial | None  # only on links of the spanning tree
    payload: Array | None  # of an averaging tracker
