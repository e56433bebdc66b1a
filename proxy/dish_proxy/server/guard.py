"""Shields a process from the scaffold, which runs as the same user."""

import ctypes
import os
import signal

_PR_SET_DUMPABLE = 4
_PR_SET_NAME = 15
_PR_SET_CHILD_SUBREAPER = 36


def shield() -> None:
    """Close our memory and descriptors (/proc, ptrace), and with them the link."""
    _prctl(_PR_SET_DUMPABLE, 0)
    # From inside its namespace, process 1 gets only the signals that it handles.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def adopt_orphans() -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def _prctl(option: int, value: int | ctypes.c_char_p) -> None:
    if ctypes.CDLL(None, use_errno=True).prctl(option, value, 0, 0, 0) != 0:
        raise OSError(ctypes.get_errno(), "prctl failed")


def take_name(title: str) -> None:
    """Show in a list of processes as `title`, by writing over our own command line."""
    _prctl(_PR_SET_NAME, ctypes.c_char_p(os.path.basename(title).encode()))
    with open("/proc/self/stat", "rb") as stat:
        start, end = map(int, stat.read().rpartition(b")")[2].split()[45:47])
    if end - start > len(title):  # some kernels keep the place to themselves
        ctypes.memmove(start, title.encode().ljust(end - start, b"\0"), end - start)
