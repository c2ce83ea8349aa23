"""How often the 5% test of a group's curve rejects, with 60 subjects in two groups that do not differ.

    python benchmarks/null_test.py                 # jm.fit, by ML and by REML
    python benchmarks/null_test.py --smooth        # jm.smooth
    python benchmarks/null_test.py --effect 0.8    # power instead of level

The exit status is 1 if, without an effect, a default or robust test leaves the range from 3% to 7%.
"""

import argparse
import sys
from collections import defaultdict

import numpy as np
import pandas as pd

import jaxmixed as jm
from jaxmixed.model.basis import BSplineBasis

N_SUBJECTS, MEAN_BASIS, RANDOM_BASIS, NOISE_SD = 60, 6, 4, 0.5
DESIGNS = ("sparse", "grid")
LOWEST, HIGHEST = 0.03, 0.07
FOR_COMPARISON = "satterthwaite"


def simulate(design: str, effect: float, rng: np.random.Generator) -> pd.DataFrame:
    """Sparse: 3 to 8 uniform times a subject. Grid: the same 10 times for all."""
    sizes = rng.integers(3, 9, N_SUBJECTS) if design == "sparse" else np.full(N_SUBJECTS, 10)
    subject = np.repeat(np.arange(N_SUBJECTS), sizes)
    time = rng.random(len(subject)) if design == "sparse" else np.tile(np.linspace(0, 1, 10), N_SUBJECTS)
    lags = np.abs(np.subtract.outer(np.arange(RANDOM_BASIS), np.arange(RANDOM_BASIS)))
    effects = rng.standard_normal((N_SUBJECTS, RANDOM_BASIS)) @ np.linalg.cholesky(2 * 0.5**lags).T
    own = np.sum(BSplineBasis(RANDOM_BASIS, 0, 1)(time) * effects[subject], axis=1)
    treated = subject % 2
    mean = 2 * np.sin(2 * np.pi * time) + effect * treated * np.sin(np.pi * time) ** 2
    value = mean + own + NOISE_SD * rng.standard_normal(len(time))
    group = np.where(treated, "treated", "control")
    return pd.DataFrame({"subject": subject, "time": time, "value": value, "group": group})


def p_values(data: pd.DataFrame, smooth: bool, random_basis: int) -> dict[tuple[str, str], float]:
    model = {"mean_basis": MEAN_BASIS, "random_basis": random_basis, "varying": "group"}
    name, fit = ("smooth", jm.smooth(data, varying="group")) if smooth else ("ML", jm.fit(data, **model))
    tables = {
        (name, "default"): fit.test(),
        (name, "robust"): fit.test(robust=True),
        (name, FOR_COMPARISON): fit.test(method="satterthwaite"),
    }
    if not smooth:
        tables["REML", "default"] = jm.fit(data, **model, reml=True, start=fit).test()
    return {key: table.p_value.item() for key, table in tables.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument("--design", choices=DESIGNS, help="default: both")
    parser.add_argument("--smooth", action="store_true")
    parser.add_argument("--effect", type=float, default=0.0, help="height of a bump in one group's curve")
    parser.add_argument("--random-basis", type=int, default=RANDOM_BASIS, help="of the fitted model")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    missed = False
    print(f"{'design':8}{'fit':8}{'test':15}rejected (Monte Carlo standard error), of {args.repetitions}")
    for design in [args.design] if args.design else DESIGNS:
        rng, rejected = np.random.default_rng(args.seed), defaultdict(list)
        for _ in range(args.repetitions):
            data = simulate(design, args.effect, rng)
            for key, p_value in p_values(data, args.smooth, args.random_basis).items():
                rejected[key].append(p_value < 0.05)
        for (name, test), outcomes in rejected.items():
            rate = np.mean(outcomes)
            error = np.sqrt(rate * (1 - rate) / len(outcomes))
            miss = not args.effect and test != FOR_COMPARISON and not LOWEST <= rate <= HIGHEST
            missed |= miss
            print(f"{design:8}{name:8}{test:15}{rate:.1%} ({error:.1%}){'  MISSED' * miss}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
