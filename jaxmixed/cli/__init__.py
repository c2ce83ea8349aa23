"""The `jaxmixed` command. JAX and pandas load only once the arguments are known to be sound."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from jaxmixed.cli import console, process
from jaxmixed.cli.parser import in_flags, make_parser
from jaxmixed.errors import DataError

__all__ = ["main"]

FAULT, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv` it takes the process for its own."""
    with process.owned(argv is None):
        try:
            return _run(argv)
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:
            return PIPE_CLOSED
        except DataError as error:
            console.tell(f"Error: {in_flags(str(error))}")
        except OSError as error:
            where = f" ({error.filename})" if error.filename else ""
            console.tell(f"Error: {error.strerror or error}{where}.")
        except MemoryError:
            console.tell("Error: There is not enough memory. Use fewer rows or smaller bases.")
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            console.tell(
                f"Error: jaxmixed failed unexpectedly ({type(error).__name__}: {error}). "
                "For the details, run the same command as: python -X dev -m jaxmixed ..."
            )
            return FAULT
        return BAD_INPUT


def _run(argv: Sequence[str] | None) -> int:
    try:
        options = vars(make_parser().parse_args(argv))
    except SystemExit as stop:
        console.flush()
        return int(stop.code or 0)
    with console.plain_warnings(in_flags) as warned:
        if "model" in options:
            from jaxmixed.cli.asking import run_question

            run_question(options, warned)
        else:
            from jaxmixed.cli.fitting import run_fitting

            run_fitting(options, warned)
    return 0
