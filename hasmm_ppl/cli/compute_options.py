"""The arguments that say where a computation runs."""

import argparse


def add_compute_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to compute")
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: every core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to work through")
