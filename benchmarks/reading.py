"""Time and peak memory of reading a CSV file, beside pandas.read_csv.

    python benchmarks/reading.py [--rows 100000 1000000 10000000] [--repeats 3]

Each reading runs in a fresh process, after its imports. Memory is the rise in the process's peak resident
size. The best of the repeats is kept. Needs Linux or macOS.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

READERS = (
    "pandas",
    "read_table",
    "a path as `data`",
)


def write_file(path: str, n_rows: int) -> None:
    """Ten visits a subject: an integer label, a time with 3 decimals and a value with 4."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    rng = np.random.default_rng(0)
    columns = {
        "subject": np.arange(n_rows) // 10,
        "time": rng.uniform(0, 60, n_rows).round(3),
        "value": rng.normal(500, 100, n_rows).round(4),
    }
    pyarrow.csv.write_csv(pa.table(columns), path)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(reader: str, path: str) -> dict[str, float]:
    import io

    import pandas as pd

    from jaxmixed.data.prepare import observe
    from jaxmixed.data.readers.read import read_table

    read = {"pandas": pd.read_csv, "read_table": read_table, "a path as `data`": observe}[reader]
    read(io.StringIO("subject,time,value\n1,0,1.5\n2,1,2.5\n"))  # finishes the lazy imports
    before, start = peak_bytes(), time.perf_counter()
    result = read(path)
    seconds = time.perf_counter() - start
    n_rows = result.n_obs if reader == "a path as `data`" else len(result)
    return {"seconds": seconds, "megabytes": max(peak_bytes() - before, 1) / 1e6, "rows": n_rows}


def in_fresh_process(*arguments: object) -> str:
    return subprocess.check_output([sys.executable, __file__, *map(str, arguments)], text=True)


def compare(sizes: list[int], repeats: int) -> None:
    print("| rows | reader | seconds | × pandas | MB | × pandas | time growth | memory growth |")
    print("|---:|---|---:|---:|---:|---:|---:|---:|")
    previous: dict[str, tuple[float, float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.csv"
        for n_rows in sizes:
            in_fresh_process("--write", path, n_rows)  # a child would inherit this process's peak
            best = {}
            for reader in READERS:
                runs = [json.loads(in_fresh_process("--measure", reader, path)) for _ in range(repeats)]
                if any(run["rows"] != n_rows for run in runs):
                    raise SystemExit(f"{reader} did not return {n_rows} rows")
                seconds, size = best[reader] = (
                    min(r["seconds"] for r in runs),
                    min(r["megabytes"] for r in runs),
                )
                growth = " | "
                if reader in previous:
                    growth = f"{seconds / previous[reader][0]:.1f} | {size / previous[reader][1]:.1f}"
                print(
                    f"| {n_rows:,} | {reader} | {seconds:.3f} | {seconds / best['pandas'][0]:.2f} | "
                    f"{size:.0f} | {size / best['pandas'][1]:.2f} | {growth} |",
                    flush=True,
                )
            previous = best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--write", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(*options.measure)))
    elif options.write:
        write_file(options.write[0], int(options.write[1]))
    else:
        compare(options.rows, options.repeats)


if __name__ == "__main__":
    main()
