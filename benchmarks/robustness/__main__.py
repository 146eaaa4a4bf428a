"""The robustness suite. With no option but --jobs, it runs in full and rewrites its tables in docs.

With --part too, it does so for those parts. Any other option makes a partial run, which publishes
nothing, draws the seeds from 0 and leaves out the held-out families.
`benchmarks.robustness.catalogue.build` rebuilds a case that it lists.
"""

import argparse

from benchmarks import report
from benchmarks.robustness import catalogue, processes, tables
from benchmarks.robustness.cases import DTYPES

# Far from the seeds of tuning. Move one on if its published cases have been used to tune.
FIRST_PUBLISHED_SEEDS = dict.fromkeys(catalogue.TUNING, 4_000_000) | {
    "deceptive": 5_000_000,
    "no-answer": 6_000_000,
    "operators": 7_000_000,
}
MARKERS = {part: part for part in catalogue.TUNING} | {"convex": "robustness"}
FAILURES_SHOWN = 5


def _parser():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    add = parser.add_argument
    add("--part", nargs="+", choices=list(MARKERS))
    add("--families", nargs="+", metavar="NAME", help="names of families or of single problems")
    add("--dtype", choices=DTYPES)
    add("--seeds", type=int, help="cases for each family and dtype; by default as in the full run")
    add("--first-seed", type=int, help="0 by default; those of the full run are in the millions")
    add("--held-out", action="store_true", default=None, help="add the held-out families")
    add("--show", type=int, help=f"failures listed for each family; {FAILURES_SHOWN} by default")
    add("--jobs", type=int, default=1, help="processes to split the work over")
    return parser


def _groups(part, full):
    tuning, held_out = catalogue.TUNING[part], catalogue.HELD_OUT[part]
    listed = {} if full and part == "non-convex" else tuning
    groups = {name: [name] for name in listed}
    if not held_out:
        return groups
    groups |= {"**all used in tuning**": tuning}
    listed = {} if part == "non-convex" else held_out
    return (
        groups | {f"{name} (held out)": [name] for name in listed} | {"**all held out**": held_out}
    )


def _run_cases(part, names, options, full):
    first_seed = FIRST_PUBLISHED_SEEDS[part] if full else options.first_seed or 0
    dtypes = [options.dtype] if options.dtype else DTYPES
    programs = catalogue.by_program(catalogue.identifiers(names, dtypes, first_seed, options.seeds))
    outcomes = {}
    for batch in processes.spread(catalogue.attempt_all, programs, options.jobs):
        outcomes |= batch
    print(tables.failures(outcomes, FAILURES_SHOWN if options.show is None else options.show))
    counts = tables.NON_CONVEX_COUNTS if part == "non-convex" else tables.COUNTS
    return tables.summary(outcomes, _groups(part, full), counts)


def _chosen(part, options, full):
    tuning, held_out = catalogue.TUNING[part], catalogue.HELD_OUT[part]
    if options.families:
        return [name for name in tuning | held_out if name in options.families]
    return list(tuning | held_out if full or options.held_out else tuning)


def main():
    parser = _parser()
    options = parser.parse_args()
    processes.compile_cheaply()
    full = all(
        value is None for name, value in vars(options).items() if name not in ("jobs", "part")
    )
    parts = {part: _chosen(part, options, full) for part in options.part or MARKERS}
    if unknown := set(options.families or ()).difference(*parts.values()):
        known = ", ".join(name for part in parts for name in catalogue.TUNING[part])
        parser.error(f"no family is named {', '.join(sorted(unknown))}. Choose from: {known}")
    for part, names in parts.items():
        if not names:
            continue
        if part == "bounds":
            counts = processes.spread(catalogue.count_evaluations, names, options.jobs)
            table = tables.ratios(dict(zip(names, counts, strict=True)))
        else:
            table = _run_cases(part, names, options, full)
        if full:
            report.publish(MARKERS[part], table)
        else:
            print(f"\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
