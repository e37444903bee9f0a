"""The profile of an epoch in which each record joins one step. docs/methods.md has the proof.

``_table`` holds a profile at some nodes, ``_nodes`` chooses those, and ``_doubling`` builds the
table of many steps from that of one.
"""

from jaxcnd.accounting._allocation._doubling import (
    table_of,
    with_allocations_tabulated,
    with_half_the_nodes,
)
from jaxcnd.accounting._allocation._step import STEPS, Allocated
from jaxcnd.accounting._allocation._table import AllocationTable

__all__ = [
    "STEPS",
    "Allocated",
    "AllocationTable",
    "table_of",
    "with_allocations_tabulated",
    "with_half_the_nodes",
]
