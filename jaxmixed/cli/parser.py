"""The commands and their options. An option left out is absent, so the Python function's default applies."""

from __future__ import annotations

import argparse
import pkgutil
import re
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from jaxmixed import __version__
from jaxmixed.cli import console, values
from jaxmixed.cli import question_options as questions
from jaxmixed.cli.flags import with_flags

CRITERIA = ("bic_i_scaled", "bic_i", "bic", "aic", "gic", "caic")
METHODS = ("auto", "em", "newton", "optax")
# A family is named like its file. Listing the files spares `--help` the import of JAX.
_FAMILY_FILES = pkgutil.iter_modules([str(Path(__file__).parents[1] / "model" / "families")])
FAMILIES = ("normal", *(file.name for file in _FAMILY_FILES if file.name != "family"))
BASES = ("bspline", "fourier", "gaussian")
_FOLDER = "DIR", "write the model, the curves and an HTML report to this folder"
EXAMPLES = """examples:
  jaxmixed demo
  jaxmixed smooth visits.xlsx --subject id --time age --value height --out results
  jaxmixed predict results new-children.csv
  jaxmixed features results peak_time --derivative 1 --over 8 18

Each command has its own help: jaxmixed smooth --help"""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **settings)
        # Before Python 3.14, -1e3 and -18:42 would pass for options.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        console.tell(f"Error: {message}\nFor the options, run: {self.prog} --help")
        raise SystemExit(2)

    def parse_known_args(self, *arguments: Any, **settings: Any) -> Any:
        """Refuses unknown words in the command's own parser, which knows the options they are near to."""
        options, unknown = super().parse_known_args(*arguments, **settings)
        if unknown:
            from difflib import get_close_matches

            near = get_close_matches(unknown[0].partition("=")[0], self._option_string_actions, n=1)
            self.error(
                f"unrecognized arguments: {' '.join(unknown)}."
                + f" Did you mean {''.join(near)}?" * len(near)
            )
        if "--subject" in self._option_string_actions:
            self._settle_subject(vars(options))
        implied = isinstance(vars(options).get("knots"), list) or vars(options).get("basis") == "visits"
        if self.prog.endswith(" fit") and not implied:
            absent = [f"--{side}-basis" for side in ("mean", "random") if f"{side}_basis" not in options]
            if absent:
                self.error(f"the following arguments are required: {', '.join(absent)}")
        return options, unknown

    def _settle_subject(self, options: dict[str, Any]) -> None:
        """In `--subject id visits.csv`, or `--censored visits.csv`, the last word is the file.

        One column is a name, not a list.
        """
        names = options.get("subject", [])
        if "file" not in options and isinstance(options.get("censored"), str) and len(names) < 2:
            options["file"], options["censored"] = options["censored"], True
        if "file" not in options:
            if len(names) < 2:
                self.error("the following arguments are required: FILE")
            options["file"] = names.pop()
        if len(names) == 1:
            options["subject"] = names[0]


def make_parser() -> Parser:
    parser = Parser(
        prog="jaxmixed",
        description="Mean and subject curves from noisy, sparse, repeated measurements.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxmixed {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, purpose: str, usage: str) -> Any:
        described = purpose[0].upper() + purpose[1:] + "."
        return commands.add_parser(
            name, help=purpose, description=described, usage=f"%(prog)s {usage}[options]"
        )

    demo = command("demo", "try it on simulated data, with no file", "")
    demo.add_argument("--n", type=int, help="the number of subjects (default 100)")
    demo.add_argument("--seed", type=int, help="the seed of the simulation (default 0)")
    _add_output(demo, *_FOLDER)
    columns, sizes = "FILE --subject S --time T --value V ", "--mean-basis N --random-basis N "
    for name, purpose, add_model, usage in (
        ("smooth", "fit penalized curves, with nothing to tune", _add_smooth, columns),
        ("select", "fit many basis sizes and choose the best", _add_select, columns),
        ("fit", "fit one model with given basis sizes", _add_fit, columns + sizes),
    ):
        fitting = command(name, purpose, usage)
        _add_columns(fitting)
        _add_response(fitting.add_argument_group("skewed values, counts, yes or no, and limits"))
        _add_output(fitting, *_FOLDER)
        add_model(fitting.add_argument_group("model"))
        _add_time(fitting.add_argument_group("time"))
        _add_reading(fitting)
    for name, purpose, add_question, usage in (
        ("predict", "predict known or new subjects from a saved model", questions.add_predict, "FILE "),
        ("contrast", "how groups differ, or the mean changes", questions.add_contrast, "--groups COLUMN "),
        ("means", "each group's mean, averaged over other covariates", questions.add_means, "--by COLUMN "),
        ("features", "peaks, areas and crossings of curves", questions.add_features, "[NAME ...] "),
        ("centiles", "reference curves, and their chart", questions.add_centiles, ""),
        ("z-scores", "how surprising measurements are", questions.add_z_scores, "FILE "),
    ):
        asking = command(name, purpose, f"MODEL {usage}")
        asking.add_argument("model", metavar="MODEL", help="a saved model, or the folder that --out wrote")
        add_question(asking)
        _add_output(asking, "CSV", "write to this file in place of standard output")
        if name in ("predict", "features", "z-scores"):  # they read tables
            _add_reading(asking)
    return parser


def in_flags(message: str) -> str:
    """A message of the library as a user of the command line should read it."""
    return with_flags(message, _option_names())


@cache
def _option_names() -> frozenset[str]:
    (commands,) = (action.choices for action in make_parser()._actions if isinstance(action.choices, dict))
    return frozenset(action.dest for command in commands.values() for action in command._actions)


def _add_columns(parser: Any) -> None:
    file = parser.add_argument(
        "file", metavar="FILE", help="CSV, Excel, Parquet and more; - is standard input"
    )
    file.required = False  # it may be among the words of --subject: see `_settle_subject`
    add = parser.add_argument_group("columns").add_argument
    add(
        "--subject", nargs="+", metavar="S", help="who was measured: one column or several (default: subject)"
    )
    add("--within", metavar="W", help="names several curves in each subject; date takes them from timestamps")
    add("--time", metavar="T", help="when: numbers, dates or durations (default: time)")
    add("--value", metavar="V", help="the measurement (default: value)")
    add("--covariates", metavar="FORMULA", help='effects that are constant in time, such as "age + sex"')
    add("--varying", metavar="FORMULA", help="effects that are curves in time, such as diet")
    add("--spread-by", metavar="G", help="groups that each have their own covariance and noise, such as arm")
    add("--weights", metavar="W", help="precision weights")


def _add_response(group: Any) -> None:
    add, either = group.add_argument, {"type": values.number_or_word}
    add("--transform", **either, metavar="T", help="log, sqrt, a Box-Cox power, or auto")
    add("--family", choices=FAMILIES, metavar="F", help=", ".join(FAMILIES))
    add("--trials", **either, metavar="N", help="what a binomial value is out of: a column or a number")
    add("--exposure", **either, metavar="E", help="what a count was counted over: a column or a number")
    censored = "read values such as <50; or a column of -1 (below the value), 0 and 1 (above)"
    add("--censored", nargs="?", const=True, metavar="C", help=censored)


def _add_output(parser: Any, target: str, purpose: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar=target, help=purpose)
    add("--force", action="store_true", help="replace earlier output")
    add("--json", action="store_true", help="print one JSON object in place of the usual output")
    add("--no-cache", action="store_true", help="do not keep compiled code between runs")


def _add_shared_model(add: Any, how: str, **size: Any) -> None:
    """The options of every model. `how` ends the help on the sizes, which take the settings `size`."""
    add("--mean-basis", **size, help=f"basis functions for the mean{how}")
    add("--random-basis", **size, help="the same for subjects' deviations from it")
    add("--within-basis", **size, help="the same for the curves of --within")
    add("--reml", action="store_true", help="use the restricted likelihood")


def _add_smooth(group: Any) -> None:
    add = group.add_argument
    add("--noise", choices=("auto", "constant", "smooth"), help="whether the noise changes with time")
    add("--outliers", choices=("downweight", "keep"), help="what to do with rows that look wrong")
    _add_shared_model(add, " (default: from the data)", type=int, metavar="N")
    add("--progress", action=argparse.BooleanOptionalAction, help="by default only on a terminal")


def _add_select(group: Any) -> None:
    add = group.add_argument
    _add_shared_model(add, ": 5, 4:10 or 4,6,8 (default 4:10)", **values.listed(values.sizes, "N"))
    add("--rank", **values.listed(values.ranks, "N"), help="covariance ranks to try, or auto")
    add("--basis", choices=BASES, help="the kind of basis (default bspline)")
    _add_estimation(add)
    add("--progress", action=argparse.BooleanOptionalAction, help="by default only on a terminal")


def _add_fit(group: Any) -> None:
    add = group.add_argument
    _add_shared_model(add, " (unless --knots lists times, or --basis visits)", type=int, metavar="N")
    add("--rank", type=values.or_auto(int, "a whole number"), metavar="N", help="of the covariance, or auto")
    add("--random-cov", type=values.matrix, metavar="JSON", help="if known: a matrix, as --json prints it")
    add("--within-cov", type=values.matrix, metavar="JSON", help="if known: that of the curves of --within")
    add("--noise-var", type=float, metavar="X", help="if known; give all the variances or none")
    add("--basis", choices=(*BASES, "visits"), help="default bspline; visits is the MMRM, and takes no sizes")
    _add_estimation(add)


def _add_estimation(add: Any) -> None:
    criteria = f"{', '.join(CRITERIA)} (default: the first; bic among ranks, or for a family)"
    add("--criterion", choices=CRITERIA, metavar="C", help=criteria)
    strength = values.or_auto(float, "a number")
    add("--mean-penalty", type=strength, metavar="X", help="smooths the mean; or auto")
    add("--penalty-matrix", choices=("difference", "curvature"), help="what that penalty measures")
    add("--degree", type=int, metavar="N", help="of the B-splines (default 3)")
    add("--method", choices=METHODS, help="the optimizer (default auto)")
    add("--tol", type=float, metavar="X", help="stop once less log-likelihood than this is left to gain")
    add("--max-steps", type=int, metavar="N", help="stop after this many steps")


def _add_time(group: Any) -> None:
    add, either = group.add_argument, {"type": values.number_or_word}
    add("--domain", **values.listed(values.domain, "END"), help="the curves' two ends")
    knots = "equal, visits (closer where the visits are), auto (smooth only), or the interior knots"
    add("--knots", **values.listed(values.knots, "TIME"), help=knots)
    add("--period", **either, metavar="LENGTH", help="for curves that repeat: 24, or 24h for dates")
    add("--day-start", **either, metavar="HOUR", help="with --within: when a day begins, as 4 or 04:00")
    add("--timezone", metavar="ZONE", help="with --period: whose clock to read, such as Europe/Paris")
    add("--time-unit", metavar="UNIT", help="what dates and durations count in: hours, days, years ...")
    add("--since-first", action="store_true", help="count time from each subject's first visit")


def _add_reading(parser: Any) -> None:
    names, codes = values.listed(list, "NAME"), values.listed(values.missing, "CODE")
    add = parser.add_argument_group("reading the file (detected unless set)").add_argument
    add("--sep", metavar="CHAR", help="between cells: a character, tab or space")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--thousands", metavar="CHAR", help='what groups digits; "" for nothing')
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="a workbook's sheet or an R file's table: a name, or a number from 1")
    add("--header-row", type=int, metavar="N", help="the line of the column names, from 1")
    add("--missing", **codes, help="missing-value codes: -999, or weight=-999")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    add("--text-columns", **names, help="columns to keep as text, such as coded groups")
    add("--max-bytes", type=int, metavar="N", help="the limit on a file's unpacked size")
    add = parser.add_argument_group("wide tables").add_argument
    add("--wide", action="store_true", help="the file is a table of subjects by times, either way round")
    add("--subjects-in", choices=("rows", "columns"), help="which way round (default: told from the table)")
    add("--times", **values.listed(values.wide_times, "TIME"), help="if not in headers: 0 7, or baseline=0")
    add("--keep", **names, help="other columns that hold no measurements")
