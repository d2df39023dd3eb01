"""What the machine can do at best, on all its cores."""

import time
import timeit
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

TRIES = 8


@threadpool_limits.wrap(1)
def measure_bandwidth(threads: int) -> float:
    """Bytes a second that all cores read together, from arrays far larger than any cache."""
    pairs = [np.ones((2, 2**26 // threads)) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:

        def seconds() -> float:
            began = time.perf_counter()
            list(pool.map(lambda pair: np.dot(pair[0], pair[1]), pairs))
            return time.perf_counter() - began

        return sum(pair.nbytes for pair in pairs) / min(seconds() for _ in range(TRIES))


def measure_flops(threads: int) -> float:
    """Additions and multiplications a second in BLAS's product of two large matrices."""
    side = 1000
    left, right = np.ones((2, side, side))
    with threadpool_limits(threads):
        return 2 * side**3 / min(timeit.repeat(lambda: left @ right, number=1, repeat=TRIES))
