"""How a batch is shared out: among processes, among each one's devices or cores, and in chunks that fit in memory."""

import math
from typing import NamedTuple

import jax

from survjax.machine import cpu_count
from survjax.runtime.padding import ceil_div, round_up

_CPU_CHUNK_BYTES = 2**29  # of array traffic in one dispatch: long enough to hide Python, short enough for progress
_CPU_MAX_CHUNK = 256
_DEVICE_MEMORY_SHARE = 0.25
_DEVICE_MAX_CHUNK = 2**14


class Plan(NamedTuple):
    """The shape of one process's program, and how many calls of it run at once."""

    chunk: int  # members that a call has room for
    lanes: int  # members vectorised together; a call does only as many such groups as it needs
    workers: int

    def bounds(self, size: int) -> list[tuple[int, int]]:
        """Equal chunks, in a multiple of the workers, so that all finish together."""
        groups = ceil_div(size, self.lanes)
        count = min(ceil_div(size, self.chunk * self.workers) * self.workers, groups)
        if self.chunk == self.lanes:  # a call costs the same however full it is
            return shares(size, min(ceil_div(groups, self.workers) * self.workers, size))
        return [(low * self.lanes, min(high * self.lanes, size)) for low, high in shares(groups, count)]


def shares(size: int, count: int) -> list[tuple[int, int]]:
    """So many ranges that cover `size` members, and differ in length by one at most."""
    return [(ceil_div(size * k, count), ceil_div(size * (k + 1), count)) for k in range(count)]


def room_on_accelerator(footprint: int, device: jax.Device) -> int:
    """The members that fit at once, when each makes `footprint` bytes of intermediate arrays."""
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return max(min(int(memory * _DEVICE_MEMORY_SHARE) // footprint, _DEVICE_MAX_CHUNK), 1)


def make_plan(footprint: int, size: int, devices: list, chunk: int | None = None, lanes: int | None = None) -> Plan:
    """The plan for `size` members. On a CPU it does not depend on that size, so a new one compiles nothing."""
    if devices[0].platform == "cpu":
        workers, lanes = max(len(devices), cpu_count()), lanes or 1
        chunk = chunk or 2 ** int(math.log2(max(min(_CPU_CHUNK_BYTES // footprint, _CPU_MAX_CHUNK), 1)))
    else:
        workers = len(devices)
        if chunk is None:
            room = room_on_accelerator(footprint, devices[0])
            even = ceil_div(size, ceil_div(size, room * workers) * workers)
            step = 2 ** max(even.bit_length() - 5, 0)  # similar sizes share a program, and waste a sixteenth at most
            chunk = min(round_up(even, step), room)
    lanes = min(lanes or chunk, chunk)
    return Plan(round_up(chunk, lanes), lanes, workers)


def is_short_of_room(plan: Plan, size: int, devices: list) -> bool:
    """Whether accelerators would take several turns, in chunks that could be much larger if memory allowed."""
    return devices[0].platform != "cpu" and plan.chunk * plan.workers < size and 2 * plan.chunk <= _DEVICE_MAX_CHUNK


def enlarged(plan: Plan, needed: int | None, size: int, devices: list, lanes: int | None) -> Plan:
    """The plan again, given the bytes that its chunk needs. It changes only if that is worth compiling again."""
    larger = make_plan(ceil_div(needed, plan.chunk), size, devices, None, lanes) if needed else plan
    return larger if larger.chunk >= 2 * plan.chunk else plan
