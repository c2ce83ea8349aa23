"""Accuracy of `smooth` with its defaults, as Markdown tables.

simulated  known curves, at the visits and between them, against joining the dots, nlme and mgcv
real       public studies: held-out rows, forecasts and unseen visits, against the same
reference  the five reference sets, against face and fdapace
paper      the paper's simulation
"""

import argparse
import warnings
from pathlib import Path

import accuracy_real
import accuracy_simulated
from accuracy_paper import print_paper
from accuracy_reference import print_reference
from platformdirs import user_cache_path
from real_studies import STUDIES
from reference_data import NAMES
from simulated_studies import DESIGNS

import jaxmixed as jm

TABLES = {
    "simulated": accuracy_simulated.print_simulated,
    "real": accuracy_real.print_real,
    "reference": print_reference,
    "paper": print_paper,
}
RUN_PEERS = {"simulated": accuracy_simulated.run_peers, "real": accuracy_real.run_peers}
PARTS = {"simulated": DESIGNS, "real": STUDIES, "reference": NAMES}


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--table", nargs="+", choices=TABLES, default=list(TABLES), help="by default, all")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[name for names in PARTS.values() for name in names],
        metavar="NAME",
        help="just these designs or data sets",
    )
    parser.add_argument("--first-seed", type=int, default=0, help="of the simulated studies")
    parser.add_argument("--repeats", type=int, default=3, help="seeds for each design and noise")
    parser.add_argument("--paper-repeats", type=int, default=100, help="seeds for each of the paper's sizes")
    parser.add_argument(
        "--cache", type=Path, default=user_cache_path("jaxmixed-peers"), help="folder for the peers' results"
    )
    parser.add_argument("--peers-only", action="store_true", help="fill that folder, and print nothing")
    options = parser.parse_args()
    if options.only:
        options.table = [name for name in options.table if set(options.only) & set(PARTS.get(name, ()))]
    return options


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.FitWarning)
    options = parse_options()
    work = RUN_PEERS if options.peers_only else TABLES
    for name in options.table:
        if name in work:
            work[name](options)
