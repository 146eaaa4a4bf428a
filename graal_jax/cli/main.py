"""Reads and checks the options, and runs the job that they ask for."""

import argparse
import pathlib
import sys
from collections.abc import Sequence

import jax

from graal_jax import __version__
from graal_jax.base.extras import require
from graal_jax.cli import catalogue
from graal_jax.cli.reports import report_comparison, report_sweep

_DESCRIPTION = """\
Solve one problem from many initial stepsizes, in one compiled call and in float64,
and print how many evaluations each needs to reach the target. With --compare,
solve it with several methods instead."""

_WIDEST_DECADE = 100


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = _options(arguments)
    entry = catalogue.PROBLEMS[options.problem]
    options.evals = options.evals or entry.num_evals
    try:
        if options.plot:
            require("matplotlib", "plot")  # Fail before the work, not after it.
        with jax.enable_x64(True):
            problem = entry.build()
            optimal_value = catalogue.optimal_value(problem)
            print(f"{options.problem}: {entry.description}; f* = {optimal_value:.10g}")
            report = report_sweep if options.compare is None else report_comparison
            report(problem, optimal_value, options)
    except (ImportError, OSError) as error:
        print(f"python -m graal_jax: error: {error}", file=sys.stderr)
        return 1
    return 0


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.compare is not None and (options.method or options.decades):
        parser.error("--method and --decades are for a sweep; list the methods after --compare")
    options.method = options.method or "accelerated_graal"
    options.decades = options.decades or (-10, 0)
    return options


def _parser() -> argparse.ArgumentParser:
    listed = "\n".join(
        f"  {name:15}{entry.description}" for name, entry in catalogue.PROBLEMS.items()
    )
    result = argparse.ArgumentParser(
        prog="python -m graal_jax",
        description=_DESCRIPTION,
        epilog=f"problems (scikit-learn comes with the `demo` extra):\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    result.add_argument(
        "--problem",
        choices=catalogue.PROBLEMS,
        default="logistic",
        metavar="NAME",
        help="one of those listed below (default: %(default)s)",
    )
    result.add_argument(
        "--method",
        choices=catalogue.methods(),
        metavar="NAME",
        help="one of %(choices)s (default: accelerated_graal)",
    )
    result.add_argument(
        "--compare",
        type=_rival,
        nargs="*",
        metavar="NAME",
        help=f"compare methods at their defaults: any of {', '.join(catalogue.rivals())} "
        "(with no name: the main tuning-free ones)",
    )
    result.add_argument(
        "--decades",
        type=_decade,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="try each power of ten from 10^LOW to 10^HIGH (default: -10 0)",
    )
    result.add_argument(
        "--target",
        type=_fraction,
        default=1e-6,
        metavar="FRACTION",
        help="the fraction of the first gap f(x0) - f* to reach (default: %(default)s)",
    )
    result.add_argument(
        "--evals",
        type=_count,
        metavar="N",
        help="evaluations for each run (default: 2000 to 5000, by problem)",
    )
    result.add_argument(
        "--plot",
        type=_picture_path,
        metavar="FILE",
        help="save the curves as .png, .pdf or .svg; needs the `plot` extra",
    )
    result.add_argument("--version", action="version", version=f"graal_jax {__version__}")
    return result


def _rival(text: str) -> str:
    if text not in catalogue.rivals():
        raise argparse.ArgumentTypeError(f"{text} is not one of {', '.join(catalogue.rivals())}")
    return text


def _decade(text: str) -> int:
    if not text.removeprefix("-").isdecimal() or abs(int(text)) > _WIDEST_DECADE:
        raise argparse.ArgumentTypeError(
            f"{text} is not a whole exponent from -{_WIDEST_DECADE} to {_WIDEST_DECADE}; "
            "for 1e-8, write -8"
        )
    return int(text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def _fraction(text: str) -> float:
    try:
        if 1e-14 <= float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text} is not a number below 1 and at least 1e-14, the least that float64 resolves"
    )


def _picture_path(text: str) -> pathlib.Path:
    path = pathlib.Path(text)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise argparse.ArgumentTypeError(f"{text} must end in .png, .pdf or .svg")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path
