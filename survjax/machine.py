"""The size of the machine, for limits that are checked before work begins."""

import os


def memory_bytes() -> int:
    """Its physical memory, or a generous guess where the system does not say."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**36
