"""The Transportation Networks for Research collection. Chicago Sketch is in the benchmark."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxsvi import traffic

from ..support import central_difference


def read(shared_data, name):
    return traffic.read_tntp(
        *(shared_data / "traffic" / f"{name}_{k}.tntp" for k in ("net", "trips"))
    )


@pytest.mark.parametrize(
    ("name", "objective"),
    [("SiouxFalls", 4231335.28711), ("Anaheim", 1286032.17110), ("Barcelona", 1265654.92203)],
)
def test_the_published_objective(shared_data, name, objective):
    network = read(shared_data, name)
    result = traffic.assign(network, 1e-10)
    assert result.gap <= 1e-10
    assert_allclose(network.objective(result.flow), objective, 1e-8)


@pytest.mark.parametrize("gmns", [False, True])
def test_the_published_flows_of_sioux_falls(shared_data, gmns):
    published = np.loadtxt(shared_data / "traffic" / "SiouxFalls_flow.tntp", skiprows=1)
    folder = shared_data / "gmns" / "Sioux_Falls"
    network = traffic.read_gmns(folder) if gmns else read(shared_data, "SiouxFalls")
    result = traffic.assign(network, 1e-10)
    assert_allclose(result.flow, published[:, 2], 0, 0.01)
    assert_allclose(result.cost, published[:, 3], 1e-6)


def test_the_toll_gradient_of_sioux_falls_matches_full_assignments(shared_data):
    network, zero = read(shared_data, "SiouxFalls"), np.zeros(76)
    routes = traffic.assign(network).routes

    def on_routes(toll):
        found = traffic.equilibrium(network, routes, toll)
        return found.flow @ (found.cost - toll)

    def in_full(toll):
        found = traffic.assign(network, 1e-13, toll=toll)
        return found.flow @ (found.cost - toll)

    gradient = jax.grad(on_routes)(zero)
    for move in [*np.eye(76)[::19], *np.random.default_rng(0).normal(size=(2, 76))]:
        assert_allclose(gradient @ move, central_difference(in_full, zero, move, 1e-3), 1e-4)


def test_lima_keeps_its_routes_out_of_its_centroids(shared_data):
    network = traffic.read_gmns(shared_data / "gmns" / "Lima_Network")
    assert network.tail.size == 6095 and network.centroids.size == 449
    result = traffic.assign(network, 1e-6)
    leaving = network.demand[network.origin != network.destination].sum()
    assert_allclose(result.flow[np.isin(network.tail, network.centroids)].sum(), leaving)


def test_a_gmns_network_with_lengths_and_speeds_alone(shared_data):
    result = traffic.assign(traffic.read_gmns(shared_data / "gmns" / "Two_Corridor"))
    dearer = lambda x: (
        20 * (1 + 0.15 * (x / 4000) ** 4) - 30 * (1 + 0.15 * ((7000 - x) / 3000) ** 4)
    )
    assert_allclose(result.flow[0], optimize.brentq(dearer, 0, 7000), 1e-6)
