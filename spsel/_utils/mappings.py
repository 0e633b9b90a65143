"""How near the process is to Linux's limit on its regions of mapped memory.

A compiled program for the CPU takes three regions for each of its kernels, and a sampler has
hundreds of kernels. At the limit, which is 65,530 by default, the compiler aborts the process.
"""

from pathlib import Path

_REGIONS = Path("/proc/self/maps")  # a line for each
_LIMIT = Path("/proc/sys/vm/max_map_count")


def are_half_used() -> bool:
    """Whether the process has over half of the regions that it may have. Only Linux says."""
    try:
        return _REGIONS.read_bytes().count(b"\n") > int(_LIMIT.read_text()) / 2
    except OSError:
        return False
