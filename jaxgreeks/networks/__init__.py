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
from jaxgreeks.networks.posterior import bayesian
from jaxgreeks.networks.reconstruction import maximum_entropy, minimum_density

__all__ = [
    "bayesian",
    "core_periphery",
    "erdos_renyi",
    "from_networkx",
    "maximum_entropy",
    "minimum_density",
    "ring",
    "scale_free",
    "star",
    "symmetric",
    "to_networkx",
]
