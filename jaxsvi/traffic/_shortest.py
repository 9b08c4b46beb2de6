"""Shortest paths from every zone, by SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._io._text import InputError
from ._network import Network
from ._pool import link_rows


class Graph:
    """A network on vertices 0, 1, ..., where any path is a route that may be taken.

    A node that must not be passed through is two vertices: one that links enter, and one that
    they leave. Zone `z` is left at `source[z]` and reached at `sink[z]`.
    """

    def __init__(self, network: Network) -> None:
        zones = np.asarray(network.zones)
        nodes = np.union1d(np.union1d(network.tail, network.head), zones)
        closed = int(np.searchsorted(nodes, network.first_thru_node))
        leaving = np.arange(nodes.size)
        leaving[:closed] += nodes.size
        self.size = nodes.size + closed
        self.tail = leaving[np.searchsorted(nodes, network.tail)]
        self.head = np.searchsorted(nodes, network.head)
        self.sink = np.searchsorted(nodes, zones)
        self.source = leaving[self.sink]
        self.origin = np.searchsorted(zones, network.origin)
        self.destination = np.searchsorted(zones, network.destination)
        self._network = network

    def check_reachable(self) -> None:
        """Refuse a pair that has no route."""
        network = self._network
        stranded = np.flatnonzero(self.search(np.ones(self.tail.size)).pair_costs() == np.inf)
        if stranded.size:
            origin, destination = network.origin[stranded[0]], network.destination[stranded[0]]
            cause = f"Destination {destination} is unreachable from origin {origin}: no route"
            if network.first_thru_node > 1:
                cause += f" that avoids the nodes below {network.first_thru_node}"
            others = f" {stranded.size - 1} more pairs have none." if stranded.size > 1 else ""
            raise InputError(f"{cause} joins them.{others}")

    def search(self, cost: np.ndarray) -> "Trees":
        """The tree of shortest paths from each zone at these link costs."""
        # A sparse matrix would add up parallel links, so only the cheapest of each bundle goes in.
        edge = self.tail * self.size + self.head
        order = np.lexsort((cost, edge))
        edges, first = np.unique(edge[order], return_index=True)
        links = order[first]
        ends = self.tail[links].astype(np.int32), self.head[links].astype(np.int32)
        matrix = sparse.csr_array((cost[links], ends), shape=(self.size, self.size))
        search = csgraph.dijkstra if cost.min() >= 0 else csgraph.johnson
        try:
            distance, previous = search(matrix, indices=self.source, return_predecessors=True)
        except csgraph.NegativeCycleError:
            raise InputError(
                "The link costs add up to less than zero around a loop, so no route is shortest. "
                "Raise the negative tolls or costs."
            ) from None
        return Trees(self, distance, previous, edges, links)


class Trees(NamedTuple):
    """`distance[z, v]` from zone z to vertex v, and the vertex `previous[z, v]` on the way."""

    graph: Graph
    distance: np.ndarray
    previous: np.ndarray
    edges: np.ndarray
    links: np.ndarray

    def zone_costs(self) -> np.ndarray:
        """The least cost from each zone to each zone. A trip inside a zone uses no link."""
        costs = self.distance[:, self.graph.sink]
        np.fill_diagonal(costs, 0)
        return costs

    def pair_costs(self) -> np.ndarray:
        return self.zone_costs()[self.graph.origin, self.graph.destination]

    def routes(self, pairs: np.ndarray) -> sparse.csr_array:
        """The shortest route of each of these pairs."""
        graph = self.graph
        origin, destination = graph.origin[pairs], graph.destination[pairs]
        end = np.where(origin == destination, graph.source[origin], graph.sink[destination])
        return self.paths(origin, end)

    def paths(self, zone: np.ndarray, vertex: np.ndarray) -> sparse.csr_array:
        """A row for each path from a zone to a vertex, with its links in the order of travel."""
        lengths = np.zeros(zone.size, np.int64)
        walking = np.arange(zone.size)
        steps = []
        # All paths are walked backwards at once, so Python loops only over the longest.
        while walking.size:
            before = self.previous[zone[walking], vertex].astype(np.int64)
            onward = before >= 0
            edge = before[onward] * self.graph.size + vertex[onward]
            walking, vertex = walking[onward], before[onward]
            steps.append((walking, self.links[np.searchsorted(self.edges, edge)]))
            lengths[walking] += 1
        ends = np.cumsum(lengths)
        links = np.empty(lengths.sum(), np.int32)
        for back, (rows, step) in enumerate(steps, start=1):
            links[ends[rows] - back] = step
        return link_rows(links, np.append(0, ends), self.graph.tail.size)
