"""Wall-clock time against other solvers, and the library's overheads."""

import time
import traceback

from threadpoolctl import threadpool_limits

from benchmarks import report
from benchmarks.clock import first_calls, line_ups, overheads, race, scaling
from benchmarks.clock.tables import TARGETS_HEADER

# Each section fills a table in the docs, which stands between markers with the given name.
SECTIONS = {
    "first-calls": ("clock-first-calls", first_calls.HEADER, first_calls.MEASUREMENTS),
    "paths": ("clock-races", race.HEADER, line_ups.PATHS),
    "batches": ("clock-races", race.HEADER, line_ups.BATCHES),
    "sparse": ("clock-races", race.HEADER, line_ups.SPARSE),
    "singles": ("clock-races", race.HEADER, line_ups.SINGLES),
    "larger": ("clock-races", race.HEADER, line_ups.LARGER),
    "steps": ("clock-steps", overheads.HEADER, overheads.MEASUREMENTS),
    "scaling": ("clock-scaling", scaling.HEADER, scaling.MEASUREMENTS),
}
_PACKAGES = "jax", "optax", "jaxopt", "numpy", "scipy", "scikit-learn", "celer"


def _options():
    names = [name for section, (*_, parts) in SECTIONS.items() for name in (section, *parts)]
    parser = report.parser(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=names,
        default=list(SECTIONS),
        metavar="NAME",
        help=f"sections or single rows, of: {', '.join(names)}",
    )
    parser.add_argument("--no-publish", action="store_true", help="leave the docs as they are")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; never publishes")
    return parser.parse_args()


def _measure(section, name, options):
    """Publishes at once, so that an interrupted run keeps what it has finished."""
    print(name, flush=True)
    marker, header, measurements = SECTIONS[section]
    start = time.perf_counter()
    outcome = measurements[name](name, options)
    print(f"  took {time.perf_counter() - start:.0f} s", flush=True)
    if outcome.rows and not (options.no_publish or options.quick):
        if header == race.HEADER:
            report.write_rows(marker, race.BRIEF_HEADER, [race.in_brief(outcome.rows)])
        else:
            report.write_rows(marker, header, outcome.rows)
        report.write("timed-on", report.machine(*_PACKAGES))
    return outcome


def main():
    options = _options()
    threadpool_limits(1)  # in this process only, whose checks must leave no thread spinning
    targets, failures = [], []
    for section, (_, header, measurements) in SECTIONS.items():
        rows = []
        for name in (name for name in measurements if {section, name} & set(options.only)):
            try:
                outcome = _measure(section, name, options)
            except Exception:  # the rest of a long run is still worth having
                traceback.print_exc()
                failures.append(name)
            else:
                rows += outcome.rows
                targets += outcome.targets
        if rows:
            print(f"\n{report.table(header, rows)}\n", flush=True)
    if targets:
        print(report.table(TARGETS_HEADER, [target.row() for target in targets]))
    if failures:
        raise SystemExit(f"These failed, and their rows were not renewed: {' '.join(failures)}")


if __name__ == "__main__":
    main()
