"""The one place that sizes the work: blocks of paths, members of a batch, and the solver's steps.

A CPU wants a block that stays in its cache. An accelerator wants few blocks, as large as its memory
allows, since it waits for the host after each test of a loop. No plan changes a result beyond
rounding.
"""

from dataclasses import dataclass
from functools import cache

import jax

from jaxgreeks._base import contexts
from jaxgreeks._base.arrays import float_type
from jaxgreeks._base.memory import device_memory

_CACHE = 2**16  # numbers in one array of a block on a CPU, which has dozens in use at a time
_ARRAYS = 64  # of that size that are alive at once, under reverse mode too
_UNKNOWN_MEMORY = 16e9  # bytes, of the device that will run an exported program
_BETWEEN_REPORTS = 2**23  # firms times solves between two chances to report progress or to stop
_SHORT = 2**21  # up to this, optimising a program takes longer than it saves in one run


@dataclass(frozen=True)
class Hardware:
    """What a program is made for.

    Attributes:
        kernel: Whether the native kernel runs the solves.
        memory: The bytes on one device.
        devices: How many share the paths.
        differentiated: Whether the program is the derivative of a run.
    """

    cpu: bool
    kernel: bool = False
    memory: float = _UNKNOWN_MEMORY
    devices: int = 1
    differentiated: bool = False

    @property
    def fuses(self) -> bool:
        """Whether the kernel may run the common case in one pass, which has no derivative rule."""
        return self.kernel and self.devices == 1 and not self.differentiated

    @property
    def budget(self) -> int:
        """The numbers that the blocks in work may take up."""
        return int(self.memory / 4 / float_type().itemsize)


target = contexts.hardware
"""The hardware, while a program is traced for it. JAX keys its caches by this."""


@cache
def local_hardware(platform: str, kernel: bool, devices: int = 1) -> Hardware:
    """This process's devices of one platform."""
    try:
        memory = device_memory(jax.local_devices(backend=platform)[0])
    except RuntimeError:  # a program is being lowered for another machine
        memory = _UNKNOWN_MEMORY
    return Hardware(platform == "cpu", kernel, memory, devices)


def hardware() -> Hardware:
    """The target, or else the default device."""
    return target.value or local_hardware(jax.default_backend(), False)


@dataclass(frozen=True)
class Workload:
    """One member of a batch.

    Attributes:
        rows: The height of a block: the firms, or the assets if they are more.
        holdings: The numbers that describe its network.
        replicates: Of Sobol points; 0 for plain paths.
        tail_ratio: The ordinary paths for each tail path; 0 if there are none.
        per_path: The size of the largest array kept for one path, if that is more than a vector.
        in_place: Whether that array is summed as it is made, on a CPU a few paths at a time.
        by_group: Whether a block is worked on one Sobol replicate at a time.
        solves: How often each path is cleared.
        common: Whether it is the case that the kernel can run in one pass.
    """

    rows: int
    holdings: int
    paths: int
    replicates: int = 0
    tail_ratio: int = 0
    per_path: int = 0
    in_place: bool = False
    by_group: bool = False
    solves: int = 1
    common: bool = False

    def kept(self, on: Hardware) -> int:
        """The numbers that stand for ``per_path`` on this hardware."""
        return self.per_path // (64 if self.in_place and on.cpu else 1)

    def _work_per_path(self, on: Hardware) -> int:
        return max(self.rows, self.kept(on) // 16) * self.solves

    def paths_between_reports(self, on: Hardware) -> int:
        """How many paths a run may take without returning to Python."""
        return _power_of_two(max(_BETWEEN_REPORTS // self._work_per_path(on), 64))

    def is_short(self, on: Hardware) -> bool:
        """Whether one run takes less time than the optimisation of its program."""
        return on.cpu and on.devices == 1 and self.paths * self._work_per_path(on) <= _SHORT


@dataclass(frozen=True)
class Plan:
    """The blocks of a run. On each device, a block has ``points`` paths for each of ``groups``.

    Attributes:
        length: The ordinary paths in each Sobol replicate, which its tail paths follow.
        steps: The blocks that hold ordinary paths.
        tail_steps: The further ones, which hold only tail paths.
        members: How many members of a batch take each step together.
    """

    groups: int
    points: int
    length: int
    steps: int
    tail_steps: int
    devices: int
    members: int


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most.bit_length() - 1, 0)


def _parts(total: int, size: int) -> int:
    return -(-total // size)


def plan(work: Workload, on: Hardware, batch: int = 1) -> Plan:
    """Cut a batch of ``work`` into blocks."""
    kept, fused = work.kept(on), work.common and on.fuses
    footprint = _ARRAYS * work.rows + 8 * kept
    if fused:  # the kernel cuts a block into chunks for the cache, so only the draws take room
        footprint, width = 3 * work.rows, min(_ARRAYS * _CACHE // (4 * work.rows), _CACHE)
    elif on.cpu:
        # A tall block has left the cache anyway, and needs enough paths for the kernel's tiles.
        width = max(_CACHE // work.rows, min(128, _ARRAYS * _CACHE // work.rows), 16)
        width = min(width, 32 * _CACHE // max(kept, 1))
    else:
        width = on.budget // footprint
    width = _power_of_two(width)

    if work.replicates:
        groups, length = _parts(work.replicates, on.devices), work.paths // work.replicates
        tail = length // work.tail_ratio if work.tail_ratio else 0
        # A CPU keeps the tail paths in blocks of their own, which it skips if nothing is rare.
        apart = on.cpu and not fused
        share = width if work.by_group and on.cpu else width // groups
        points = max(1, min(share, (tail or length) if apart else length + tail))
        steps = _parts(length, points)
        tail_steps = _parts(length + tail, points) - steps
    else:
        share = _parts(work.paths, on.devices)
        points, length, steps, tail_steps = 1, 0, _parts(share, width), 0
        groups = min(width, share, 16 * _parts(share, 16 * steps))  # even, and in whole vectors

    member = groups * points * footprint + 8 * work.holdings + 16 * work.replicates * work.per_path
    room = min(on.budget, (2 if fused else 1) * _ARRAYS * _CACHE) if on.cpu else on.budget
    members = room // member
    members = _parts(batch, _parts(batch, max(members, 1))) if batch else 1
    return Plan(groups, points, length, steps, tail_steps, on.devices, members)


def steps_between_tests() -> int:
    """For an iteration in JAX. A test costs a CPU a step or two, and stalls an accelerator."""
    return 6 if hardware().cpu else 16


def paths_in_tile(rows: int, paths: int) -> int:
    """How many of a block's ``paths`` the JAX solver iterates on together."""
    width = 128 if rows > 64 else _power_of_two(_CACHE // 16 // rows)
    return width if hardware().cpu and paths >= 2 * width else paths


def solves_at_once(numbers: int, paths: int) -> int:
    """How many of ``paths`` to solve directly in one call, if each takes up ``numbers``."""
    on = hardware()
    most = max(1, (_CACHE if on.cpu else on.budget // _ARRAYS) // numbers)
    most = _power_of_two(most) if on.cpu else most
    return _parts(paths, _parts(paths, most))


def columns_within(rows: int, least: int, most: int) -> int:
    """How many columns a side calculation may have. It shapes results, so no hardware enters."""
    return min(most, max(least, 4 * _CACHE // rows))
