"""Holdings matrices from generators and from partial data, and conversion to NetworkX."""

from jaxgreeks.networks.generators import (
    core_periphery,
    erdos_renyi,
    ring,
    scale_free,
    star,
    symmetric,
)
from jaxgreeks.networks.graphs import from_networkx, to_networkx

__all__ = [
    "core_periphery",
    "erdos_renyi",
    "from_networkx",
    "ring",
    "scale_free",
    "star",
    "symmetric",
    "to_networkx",
]
