"""Small networks whose equilibria are known, and a check that needs none of the library."""

import numpy as np

from jaxsvi import traffic

BRAESS_NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 5
<END OF METADATA>

~ tail head capacity length time b power speed toll type ;
1 3 1 7 1e-9 1e10 1 0 0 1 ;
1 4 1 7 50 0.02 1 0 0 1 ;
3 2 1 7 50 0.02 1 0 0 1 ;
3 4 1 2 10 0.1 1 0 30 1 ;
4 2 1 7 1e-9 1e10 1 0 0 1 ;
"""
BRAESS_TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 6.0
<END OF METADATA>

Origin 1
1 : 0.0; 2 : 6.0;
"""

GMNS = {
    "node": """node_id,zone_id,node_type,x_coord,y_coord
11,2,centroid,0,0
12,1,centroid,2,0
13,3,centroid,1,1
14,1,,1,-1
""",
    "link": """\
link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,allowed_uses
1,11,13,true,1,60,1,900,
2,13,12,true,1,60,1,900,
3,11,14,true,4,60,2,900,all
4,12,14,false,4,60,1,900,all
5,11,12,true,1,,0,,walk
""",
    "demand": "o_zone_id,d_zone_id,volume\n2,1,100\n",
}


def linear(links, trips, **options):
    """Links as (tail, head, a, s), which cost a + s * flow; trips as (origin, destination, n)."""
    tail, head, intercept, slope = np.array(links, float).T
    origin, destination, demand = np.array(trips, float).T
    return traffic.Network(
        tail,
        head,
        free_flow_time=1,
        capacity=1,
        b=slope,
        power=1,
        fixed_cost=intercept - 1,
        origin=origin,
        destination=destination,
        demand=demand,
        **options,
    )


def braess(middle=True):
    links = [(1, 3, 0, 10), (1, 4, 50, 1), (3, 2, 50, 1), (4, 2, 0, 10), (3, 4, 10, 1)]
    return linear(links[: 4 + middle], [(1, 2, 6)])


def grid(seed=0, side=3, zones=0):
    """Two-way streets on a square, with trips between four corners or between all `zones`."""
    rng = np.random.default_rng(seed)
    corner = np.arange(1, side**2 + 1).reshape(side, side)
    starts = np.append(corner[:, :-1], corner[:-1])
    ends = np.append(corner[:, 1:], corner[1:])
    origin, destination = np.argwhere(1 - np.eye(zones)).T + 1
    return traffic.Network(
        np.append(starts, ends),
        np.append(ends, starts),
        free_flow_time=rng.uniform(2, 4, 2 * starts.size),
        capacity=rng.uniform(40, 80, 2 * starts.size),
        origin=origin if zones else [1, 9, 3, 1],
        destination=destination if zones else [9, 1, 7, 6],
        demand=rng.uniform(10, 30, origin.size) if zones else rng.uniform(80, 120, 4),
    )


def write_gmns(folder, **files):
    for name, text in (GMNS | files).items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def write(folder, net=BRAESS_NET, trips=BRAESS_TRIPS, suffix="tntp", encoding="utf-8"):
    paths = folder / f"town_net.{suffix}", folder / f"town_trips.{suffix}"
    for path, text in zip(paths, (net, trips), strict=True):
        path.write_bytes(text.encode(encoding))
    return paths


def assert_wardrop(network, flow, price, rtol=1e-9):
    """Flow is conserved, and costs no more in all than on Floyd and Warshall's shortest paths."""
    size = max(network.tail.max(), network.head.max()) + 1
    leaving = np.bincount(network.tail, flow, size) - np.bincount(network.head, flow, size)
    starting = np.bincount(network.origin, network.demand, size)
    ending = np.bincount(network.destination, network.demand, size)
    np.testing.assert_allclose(leaving, starting - ending, atol=rtol * network.demand.sum())
    least = np.where(np.eye(size), 0, np.inf)
    np.minimum.at(least, (network.tail, network.head), price)
    for node in range(network.first_thru_node, size):
        least = np.minimum(least, least[:, [node]] + least[[node]])
    best = network.demand @ least[network.origin, network.destination]
    np.testing.assert_allclose(flow @ price, best, rtol)
