import numpy as np
import openmatrix
import pytest
from matplotlib import image

from jaxsvi.cli import main

from ..traffic.networks import BRAESS_TRIPS, write, write_gmns

NODES = "node x y ;\n1 0 0 ;\n2 2 0 ;\n3 1 1 ;\n4 1 -1 ;\n"


def run(*arguments):
    return main(["traffic", *map(str, arguments)])


def test_flows_are_written_in_the_order_of_the_file(tmp_path, capsys):
    assert run(*write(tmp_path), "--gap", "1e-12", "-o", tmp_path / "flows.csv") == 0
    table = np.genfromtxt(tmp_path / "flows.csv", delimiter=",", names=True)
    assert table["tail"].tolist() == [1, 1, 3, 3, 4]
    np.testing.assert_allclose(table["flow"], [4, 2, 2, 2, 4], 1e-8)
    np.testing.assert_allclose(table["cost"], [40, 52, 52, 12, 40], 1e-8)
    assert "Total cost: 552" in capsys.readouterr().out


def test_weights_and_tables(tmp_path, capsys):
    links = "tail,head,capacity,free_flow_time,b,toll\n1,2,1,1,0,10\n1,2,1,2,0,0\n"
    paths = write(tmp_path, links, "origin,destination,demand\n1,2,7\n", "csv")
    assert run(*paths, "--toll-weight", "0.5") == 0
    assert "Total cost: 14\n" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "shown"), [("town_node.tntp", "a map to"), ("x", "a histogram")])
def test_the_plot_is_a_map_if_a_node_file_lies_beside_the_net(tmp_path, capsys, name, shown):
    (tmp_path / name).write_text(NODES)
    assert run(*write(tmp_path), "--plot", tmp_path / "loads.png") == 0
    assert shown in capsys.readouterr().out
    assert image.imread(tmp_path / "loads.png").std() > 0


def test_an_unsolved_network_writes_nothing(tmp_path, capsys):
    assert run(*write(tmp_path), "--max-steps", 1, "-o", tmp_path / "flows.csv") == 1
    assert "relative gap is" in capsys.readouterr().err
    assert not (tmp_path / "flows.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--plot", "map.doc"], "must end in .png"),
        (["--plot", "map.png", "--nodes", "nodes"], "no position for node 4"),
        (["--nodes", "nodes"], "Add --plot"),
        (["-o", "town_net.tntp"], "would be overwritten"),
        (["-o", "absent/flows.csv"], "folder does not exist"),
        ([], "Destination 1 is unreachable from origin 2"),
    ],
)
def test_bad_input_has_status_2(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nodes").write_text(NODES[:-10])
    assert run(*write(tmp_path, trips=BRAESS_TRIPS + "Origin 2\n1 : 1;"), *options) == 2
    assert message in capsys.readouterr().err


def test_a_gmns_folder_with_its_map_and_costs_between_zones(tmp_path, capsys):
    costs, picture = tmp_path / "costs.csv", tmp_path / "map.png"
    assert run(write_gmns(tmp_path), "--zone-costs", costs, "--plot", picture) == 0
    assert "a map to" in capsys.readouterr().out
    found = {(o, d): cost for o, d, cost in np.loadtxt(costs, delimiter=",", skiprows=1)}
    assert found[2, 1] == pytest.approx(8, 1e-4) and found[2, 3] == 1 and found[1, 2] == np.inf
    assert run(tmp_path, "--zone-costs", tmp_path / "costs.omx") == 0
    with openmatrix.open_file(str(tmp_path / "costs.omx")) as file:
        assert file.map_entries("zone") == [2, 1, 3] and file["cost"][0, 1] == found[2, 1]
    assert run(tmp_path, "-o", tmp_path / "link.csv") == 2
    assert run(tmp_path / "link.csv") == 2
    assert "a file of trips must follow" in capsys.readouterr().err


def test_routes_can_be_kept_out_of_zones(tmp_path):
    links = "tail,head,fftt,capacity\n1,3,1,900\n3,2,1,900\n1,9,2,900\n9,2,2,900\n"
    paths = write(tmp_path, links, "o,d,trips\n1,2,100\n1,3,1\n", "csv")
    assert run(*paths, "--no-through-zones", "-o", tmp_path / "flows.csv") == 0
    table = np.genfromtxt(tmp_path / "flows.csv", delimiter=",", names=True)
    assert table["flow"].tolist() == [1, 0, 100, 100]


def test_classes_and_notes(tmp_path, capsys):
    links = "tail,head,fftt,capacity,b,toll,VDF_cap2\n1,2,2,900,0,3,800\n"
    paths = write(tmp_path, links, "o,d,mode,trips\n1,2,car,900\n1,2,truck,100\n", "csv")
    assert run(*paths, "--pce", "truck=2.5", "-o", tmp_path / "flows.csv") == 0
    table = np.genfromtxt(tmp_path / "flows.csv", delimiter=",", names=True)
    assert [table[title] for title in ("flow", "flow_car", "flow_truck")] == [1150, 900, 100]
    report = capsys.readouterr().out
    assert "VDF_cap2" in report and "no toll weight" in report and "Total cost: 2000\n" in report
    assert run(*paths, "--pce", "bus=2") == 2
    assert "the trips have car, truck" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("links", "trips", "options", "flows"),
    [
        ("factor_net.tntp", "factor_trips.tntp", [], [0, 100]),
        ("factor_net.tntp", "factor_trips.tntp", ["--toll-weight", 0], [100, 0]),
        ("centroid_links.csv", "centroid_trips.csv", ["--no-through-zones"], [1, 0, 100, 100]),
        ("twoway_links.csv", "trips.csv", [], [0, 0, 1000]),
        ("direction_links.csv", "trips.csv", [], [1000, 0]),
        ("vdf_links.csv", "trips.csv", [], [1000]),
        ("named_links.csv", "trips.csv", [], [1000, 0]),
        ("links.csv", "square_trips.csv", [], [1000, 300]),
        ("links.csv", "class_trips.csv", [], [1000, 0]),
    ],
)
def test_files_that_once_went_wrong(shared_data, tmp_path, links, trips, options, flows):
    folder = shared_data.parent / "cases" / "traffic"
    assert run(folder / links, folder / trips, *options, "-o", tmp_path / "flows.csv") == 0
    table = np.genfromtxt(tmp_path / "flows.csv", delimiter=",", names=True, ndmin=1)
    np.testing.assert_allclose(table["flow"], flows, atol=1e-6)
    assert links != "vdf_links.csv" or table["cost"] == 20
    assert trips != "class_trips.csv" or table["flow_truck"].tolist() == [100, 0]
