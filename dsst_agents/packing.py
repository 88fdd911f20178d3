"""The encoding of a recording's chunks, at the import path that the docs name."""

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import pack, unpack

__all__ = ["Array", "pack", "unpack"]
