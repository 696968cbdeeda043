"""Keep the allocator from handing memory back between one temporary array and the next.

glibc returns the top of its heap to the system once twice the largest block that it has freed lies
idle there. An analysis makes thousands of arrays of about that size, and each would be paged in
afresh, which can double its time. Freeing one larger block, never touched, raises that mark for the
process, as any large array would. Other allocators take no notice.
"""

from functools import cache

import numpy as np

_BLOCK = 30 * 2**20
"""glibc does not learn from blocks of over 32 MB."""


@cache
def keep_heap() -> None:
    np.empty(_BLOCK, dtype=np.uint8)
