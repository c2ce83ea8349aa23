"""The options of the commands that ask a saved model a question."""

from __future__ import annotations

import argparse
from typing import Any

from jaxmixed.cli import values

_SHARED: dict[str, dict[str, Any]] = {
    "--level": dict(type=float, metavar="X", help="the intervals' coverage (default 0.95)"),
    "--derivative": dict(type=int, metavar="N", help="1 for velocity, 2 for acceleration"),
    "--scale": dict(choices=("data", "model"), help="the data's units (default), or the logarithm or logit"),
    "--average": dict(choices=("median", "mean"), help="under a transform or a family (default median)"),
    "--extrapolate": dict(action="store_true", help="allow times outside the model's domain"),
}


def _add_shared(add: Any, *flags: str) -> None:
    for flag in flags:
        add(flag, **_SHARED[flag])


def _add_groups(add: Any) -> None:
    add("--by", metavar="COLUMN", help="a covariate whose groups get rows of their own")
    add("--at", **values.listed(values.setting, "COLUMN=VALUE"), help="values of other covariates")


def _add_curve(add: Any) -> None:
    add("--over", **values.listed(values.domain, "END"), help="the span's two ends (default: all times)")
    _add_shared(add, "--derivative", "--level", "--scale")


def _add_summary(add: Any) -> None:
    add("--times", **values.listed(values.numbers, "TIME"), help="default: an even grid, or an MMRM's visits")
    add("--summary", choices=("mean", "area", "change"), help="what to take over the span, in place of times")
    _add_curve(add)
    _add_shared(add, "--average")
    add("--method", choices=("satterthwaite", "kenward-roger"), help="for the degrees of freedom")
    add("--weighting", choices=("equal", "proportional"), help="of other factors' levels (default equal)")
    add("--robust", action="store_true", help="errors that hold if groups differ in spread")
    _add_shared(add, "--extrapolate")


def add_predict(parser: Any) -> None:
    parser.add_argument("file", metavar="FILE", help="the subjects and times to predict; - is standard input")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--history", metavar="FILE", help="measurements to go by (default: those of new subjects in FILE)")
    add("--no-history", action="store_true", help="ignore any measurements in FILE")
    add = parser.add_argument
    add("--interval", choices=("curve", "observation"), help="for the curve (default) or a new measurement")
    add("--no-within", dest="within", action="store_false", help="subjects' own curves, not the inner ones")
    _add_shared(add, *_SHARED)
    add("--uncertainty", choices=("corrected", "plugin", "full"), help="full bootstraps, for small studies")
    add("--replicates", type=int, metavar="N", help="of that bootstrap (default 200)")
    add("--seed", type=int, metavar="N", help="of that bootstrap (default 0)")


def add_contrast(parser: Any) -> None:
    add = parser.add_argument
    add("--groups", metavar="COLUMN", help="compare all pairs of its groups")
    add("--control", metavar="GROUP", help="with --groups: compare each with this one")
    add("--first", **values.listed(values.setting, "COLUMN=VALUE"), help="in place of --groups: one group")
    add("--second", **values.listed(values.setting, "COLUMN=VALUE"), help="and the one to subtract")
    add("--at", **values.listed(values.setting, "COLUMN=VALUE"), help="values of other covariates")
    add("--adjust", choices=("mvt", "bonferroni", "none"), help="for several comparisons (default mvt)")
    add("--ratio", action=argparse.BooleanOptionalAction, help="the default for logarithms and logits")
    _add_summary(add)


def add_means(parser: Any) -> None:
    _add_groups(parser.add_argument)
    _add_summary(parser.add_argument)


def add_features(parser: Any) -> None:
    add = parser.add_argument
    names = "peak, peak_time, trough, trough_time, area, average, crossing_time, time_above or time_below"
    add("names", nargs="*", metavar="NAME", help=names)
    add("--history", metavar="FILE", help="measurements of the subjects to describe, in place of the fit's")
    add("--within", action="store_true", help="describe the curves within the subjects")
    add("--mean", action="store_true", help="describe the mean curve, as --by does each group's")
    _add_groups(add)
    _add_curve(add)
    add("--threshold", type=float, metavar="X", help="the level to cross, or to be above or below")
    add("--direction", choices=("either", "up", "down"), help="of that crossing")
    add("--draws", type=int, metavar="N", help="of each curve")
    add("--seed", type=int, metavar="N", help="of those draws (default 0)")


def _add_shape(add: Any) -> None:
    add("--shape", choices=("auto", "model"), help="follow the data's skew (default), or keep to the model's")
    _add_shared(add, "--extrapolate")


def add_centiles(parser: Any) -> None:
    add = parser.add_argument
    add("--times", **values.listed(values.numbers, "TIME"), help="default: an even grid")
    add(
        "--probabilities",
        **values.listed(values.numbers, "P"),
        help="default: 0.03 0.1 0.25 0.5 0.75 0.9 0.97",
    )
    _add_groups(add)
    add("--size", type=float, metavar="N", help="the trials or the exposure")
    add("--chart", metavar="FILE", help="also draw them, as .png, .pdf or .svg")
    _add_shape(add)


def add_z_scores(parser: Any) -> None:
    parser.add_argument("file", metavar="FILE", help="the measurements to judge; - is standard input")
    parser.add_argument(
        "--history", metavar="FILE", help="earlier measurements (default: those of the fit, or of FILE)"
    )
    _add_shape(parser.add_argument)
