"""Times pyfim on a file of item sets, one a line. Prints the closed sets and the milliseconds of its quickest miner."""

import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import fim  # type: ignore[import-not-found]

ROUNDS = 5


def measure(miner: Callable[..., list[object]], rows: list[list[str]]) -> tuple[float, int]:
    """The median time of the mining call alone, and the number of sets that it returns."""
    times: list[float] = []
    sets = 0
    for _ in range(ROUNDS):
        start = time.perf_counter()
        found = miner(rows, target="c", supp=-1, zmin=0)
        times.append(1000 * (time.perf_counter() - start))
        sets = len(found)
    return statistics.median(times), sets


def main() -> None:
    lines = Path(sys.argv[1]).read_text(encoding="utf-8").splitlines()
    rows = [re.split("[ ,]", line.strip()) for line in lines]
    milliseconds, sets = min(measure(miner, rows) for miner in (fim.eclat, fim.fpgrowth))
    print(sets, milliseconds)


if __name__ == "__main__":
    main()
