"""The process behind ``exactf`` and ``python -m exactf``."""

import gc
import sys


def run() -> None:
    """Run the command. Most of a short run is imports, which leave no garbage to look for."""
    gc.set_threshold(200_000)
    from exactf.cli import main

    _keep_heap()
    status = main()
    gc.freeze()
    sys.exit(status)


def _keep_heap() -> None:
    """Keep glibc from handing memory back between one temporary array and the next.

    It returns the top of its heap to the system once twice the largest block that it has freed lies
    idle there. An analysis makes thousands of arrays of about that size, and each would be paged in
    afresh. Freeing one larger block, never touched, raises that mark; glibc does not learn from
    blocks of over 32 MB. The mark is the whole process's, so the library leaves it alone.
    """
    bytes(30 * 2**20)


if __name__ == "__main__":
    run()
