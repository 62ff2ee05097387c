"""Size limits, and the refusal of work that cannot fit in memory."""

import sys
from pathlib import Path

import psutil

MAX_COLUMNS = 2_000
MAX_LEVELS = 5_000
MAX_COMPONENTS = 500
MAX_DRAWS = 10_000_000
MAX_RESULT_BYTES = 16 * 2**30

# Asking the system what is free takes longer than a job this small.
NEGLIGIBLE_BYTES = 16 * 2**20

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def format_bytes(n_bytes: float) -> str:
    """Write a size in the largest unit that keeps it above one."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes / 1e3:.1f} kB"


def available_memory() -> int:
    """Bytes that this process can still take, under any address-space or container cap."""
    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(kind)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
        for path in map(Path, CONTAINER_LIMITS):
            if path.exists() and (text := path.read_text().strip()).isdigit():
                room.append(int(text) - used.rss)
    return max(min(room), 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, work that is past the size limit or past the free memory."""
    if n_bytes < NEGLIGIBLE_BYTES:
        return
    needs = f"{what} would need about {format_bytes(n_bytes)} of memory"
    if n_bytes > MAX_RESULT_BYTES:
        raise MemoryError(f"{needs}; the limit is {format_bytes(MAX_RESULT_BYTES)}. {remedy}")
    if n_bytes > (free := available_memory()):
        raise MemoryError(f"{needs}, and {format_bytes(free)} is free. {remedy}")


def require_within(count: int, limit: int, what: str, n_bytes: float, remedy: str) -> None:
    """Refuse a count of columns, components or draws that is past its stated limit."""
    if count > limit:
        raise ValueError(
            f"{count:,} {what} are past the limit of {limit:,}, and would need about "
            f"{format_bytes(n_bytes)} of memory. {remedy}"
        )


def require_draws(count: int, bytes_each: float, remedy: str = "Take fewer.") -> None:
    """Refuse a number of draws that is past the limit, or past the memory."""
    require_within(count, MAX_DRAWS, "draws", count * bytes_each, remedy)
    require_memory(count * bytes_each, f"{count:,} draws", remedy)
