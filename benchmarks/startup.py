"""What a new process waits for: `smooth` on cd4, with and without the compilation cache and the report.

python benchmarks/startup.py [--repeats 5]

Each case is given as a multiple of importing JAX and pandas, which no run can avoid.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd
from markdown_table import print_table
from processes import measure
from reference_data import reference_table

FLOOR = "`import jax, pandas`"
SCRIPT = "import sys, jaxmixed as jm; {}jm.smooth(sys.argv[1])"


def cases(folder):
    python, data = [sys.executable, "-W", "ignore"], folder / "cd4.csv"
    reference_table("cd4").to_csv(data, index=False)
    command = [*python, "-m", "jaxmixed", "smooth", data]
    return {
        FLOOR: [*python, "-c", "import jax, pandas"],
        "`jaxmixed smooth --no-cache`": [*command, "--no-cache"],
        "`jaxmixed smooth`": command,
        "`jaxmixed smooth --out`": [*command, "--out", folder / "results", "--force"],
        "`jm.smooth`": [*python, "-c", SCRIPT.format(""), data],
        "`jm.smooth` after `jm.enable_cache()`": [*python, "-c", SCRIPT.format("jm.enable_cache(); "), data],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as folder:
        commands = cases(Path(folder))
        settings = {"JAXMIXED_CACHE_DIR": str(Path(folder, "cache")), "JAXMIXED_NO_CACHE": ""}
        # The first round fills the cache, and writes the bytecode that an installed package would have.
        settings |= {"PYTHONPYCACHEPREFIX": str(Path(folder, "bytecode")), "PYTHONDONTWRITEBYTECODE": ""}
        rounds = pd.DataFrame(
            {name: measure(command, **settings).seconds for name, command in commands.items()}
            for _ in range(1 + repeats)
        )[1:]
    table = pd.DataFrame({"Seconds": rounds.median(), "×": rounds.div(rounds[FLOOR], axis=0).median()})
    print_table(table.rename_axis("New process"), {"Seconds": ".2f", "×": ".1f"})


if __name__ == "__main__":
    main()
