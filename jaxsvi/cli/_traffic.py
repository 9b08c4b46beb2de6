"""`jaxsvi traffic`: the equilibrium of a road network's files."""

import argparse
import csv
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import traffic
from .._io._text import InputError
from ..traffic._assign import describe_failure
from ..traffic._files import MAX_BYTES
from ..traffic._network import LIMITS
from . import _options, _status
from ._output import atomic_output, check_output
from ._progress import Progress
from ._traffic_plot import Plot

_SHOWN_LINKS = 10


def add_parser(subparsers: Any) -> None:
    limits = ", ".join(f"{limit:,} {what}" for what, limit in LIMITS.items())
    parser = subparsers.add_parser(
        "traffic",
        help="find the equilibrium flows on a road network",
        description="Find the link flows at which no trip has a cheaper route. The files are TNTP, "
        "or tables with titles if their names end in .csv or .tsv.",
        epilog=f"Limits: {limits}, and files of {MAX_BYTES // 2**20} MiB.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("net", metavar="NET.tntp", help="the links")
    add("trips", metavar="TRIPS.tntp", help="the trips between zones")
    add("-o", "--output", metavar="FLOWS.csv", help="where to write each link's flow and cost")
    add("--plot", metavar="FILE", help="where to draw the loads: a map, if there is a node file")
    add("--nodes", metavar="NODE.tntp", help="node, x, y (default: NAME_node beside NAME_net)")
    add(
        "--gap",
        type=_options.positive_number,
        default=1e-8,
        metavar="G",
        help="the relative gap to reach (default: 1e-8)",
    )
    add(
        "--max-steps",
        type=_options.positive_integer,
        default=200,
        metavar="N",
        help="give up after N rounds (default: 200)",
    )
    for weight, column in (("--toll-weight", "toll"), ("--distance-weight", "length")):
        add(
            weight,
            type=_options.nonnegative_number,
            default=0.0,
            metavar="W",
            help=f"the cost of one unit of the {column} column (default: 0)",
        )


def run(arguments: argparse.Namespace) -> int:
    _check_files(arguments)
    tables = Path(arguments.net).suffix.lower() in {".csv", ".tsv"}
    read = traffic.read_csv if tables else traffic.read_tntp
    with Progress("reading"):
        weights = arguments.toll_weight, arguments.distance_weight
        network = read(arguments.net, arguments.trips, *weights)
        plot = arguments.plot and Plot(arguments.plot, network, _node_file(arguments))
    print(
        f"Read {network.tail.size:,} links, {network.zones.size:,} zones and "
        f"{network.demand.sum():,.10g} trips.",
        flush=True,
    )

    with Progress("compiling") as progress:
        result = traffic.assign(
            network,
            arguments.gap,
            max_steps=arguments.max_steps,
            throw=False,
            progress=lambda steps, gap: progress.update(f"round {steps}, relative gap {gap:.1e}"),
        )
    if not result.success:
        cause = describe_failure(result.result, result.steps, result.gap)
        print(f"jaxsvi: not solved, and nothing was written. {cause}", file=sys.stderr)
        return _status.NOT_SOLVED

    load = result.flow / np.where(network.capacity > 0, network.capacity, np.inf)
    print(f"Solved (rounds: {result.steps}, relative gap: {result.gap:.1e}).")
    print(f"Total cost: {result.flow @ result.cost:.12g}")
    print(f"Objective: {network.objective(result.flow):.12g}")
    columns = {"tail": network.tail, "head": network.head, "flow": result.flow, "cost": result.cost}
    if arguments.output is None:
        _show_busiest(columns)
    else:
        _save(columns | {"load": load}, arguments.output)
        print(f"Wrote {arguments.output}")
    if plot:
        print(f"Wrote {plot.save(load)} to {arguments.plot}")
    return _status.SOLVED


def _check_files(arguments: argparse.Namespace) -> None:
    if arguments.nodes is not None and arguments.plot is None:
        raise InputError("--nodes is only used for a map. Add --plot FILE.")
    inputs = filter(None, (arguments.net, arguments.trips, arguments.nodes))
    taken = set(map(os.path.realpath, inputs))
    for path in (arguments.output, arguments.plot):
        if path is not None:
            check_output(path)
            if os.path.realpath(path) in taken:
                raise InputError(f"{path}: is named twice, and would be overwritten.")
            taken.add(os.path.realpath(path))


def _node_file(arguments: argparse.Namespace) -> str | Path | None:
    if arguments.nodes is not None:
        return arguments.nodes
    net = Path(arguments.net)
    name, found, ending = net.name.rpartition("_net")
    beside = net.with_name(f"{name}_node{ending}")
    return beside if found and beside.is_file() else None


def _show_busiest(columns: dict[str, np.ndarray]) -> None:
    print("The busiest links (pass -o to save them all):")
    print(*(f"{title:>12}" for title in columns))
    for link in np.argsort(-columns["flow"].round(6), kind="stable")[:_SHOWN_LINKS]:
        tail, head, flow, cost = (column[link] for column in columns.values())
        print(f"{tail:12d} {head:12d} {flow:12.7g} {cost:12.7g}")


def _save(columns: dict[str, np.ndarray], path: str) -> None:
    with atomic_output(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
