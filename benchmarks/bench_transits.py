"""The transit search: positions a second over DR3, and the time to a first answer from a cold process."""

import subprocess
import sys
import time

import numpy as np

from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.releases import get_release
from gaiastate.spacecraft.transits import find_transits

FIRST_ANSWER = """
from gaiastate.spacecraft.transits import Stars, find_transits
find_transits(Stars(10, 20), 1666, 2704)
"""


def best_of(count, work):
    times = []
    for _ in range(count):
        begun = time.perf_counter()
        work()
        times.append(time.perf_counter() - begun)
    return min(times)


if __name__ == "__main__":
    rng, count, release = np.random.default_rng(0), 100_000, get_release("dr3")
    stars = Stars(rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count))))
    for threads in (False, True):
        seconds = best_of(4, lambda t=threads: find_transits(stars, release.start, release.end, threads=t))
        print(f"{'all cores' if threads else 'one core'}: {count / seconds:,.0f} positions a second")
    seconds = best_of(3, lambda: subprocess.run([sys.executable, "-c", FIRST_ANSWER], check=True))
    print(f"first answer: {seconds:.2f} s")
