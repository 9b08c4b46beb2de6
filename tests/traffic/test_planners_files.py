"""GMNS folders, OMX and square tables, and the columns that change an answer."""

import numpy as np
import openmatrix
import pytest
from numpy.testing import assert_allclose

from jaxsvi import traffic
from jaxsvi.traffic._network import LIMITS

from .networks import BRAESS_NET, GMNS, write, write_gmns

LINKS = "tail,head,free_flow_time,capacity\n1,2,10,1000\n2,1,10,1000\n"
TRIPS = "origin,destination,demand\n1,2,1000\n"
GMNS_TITLES = "from_node_id,to_node_id,fftt,capacity"


def read(folder, links=LINKS, trips=TRIPS, **options):
    return traffic.read_csv(*write(folder, links, trips, "csv"), **options)


def pairs(network):
    return sorted(zip(network.origin, network.destination, network.demand, strict=True))


def test_tntp_factors_are_the_default_weights(tmp_path):
    paths = write(tmp_path, "<TOLL FACTOR> 0.5\n<DISTANCE FACTOR> 2\n" + BRAESS_NET)
    assert traffic.read_tntp(*paths).fixed_cost[3] == 0.5 * 30 + 2 * 2
    assert traffic.read_tntp(*paths, toll_weight=0).fixed_cost[3] == 2 * 2


@pytest.mark.parametrize(
    ("title", "cells", "tails"),
    [
        ("directed", ("FALSE", "true"), [1, 1, 2]),
        ("directed", ("", "0"), [1, 1, 2]),
        ("direction", ("1", "-1"), [1, 2]),
        ("direction", ("0", "-1"), [1, 2, 2]),
    ],
)
def test_second_directions_come_after_the_rows_of_the_file(tmp_path, title, cells, tails):
    links = "tail,head,fftt,capacity,{}\n1,2,3,9,{}\n1,2,4,9,{}\n".format(title, *cells)
    network = read(tmp_path, links)
    assert network.tail.tolist() == tails and (network.head == 3 - network.tail).all()
    assert network.free_flow_time.tolist() == [3, 4, 4 if cells[1] == "0" else 3][: len(tails)]


def test_vdf_columns_come_first_and_gmns_capacity_is_for_each_lane(tmp_path):
    titles = GMNS_TITLES + ",lanes,VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1,VDF_PHF1\n"
    network = read(tmp_path, titles + "1,2,10,500,2,,,1,2,1\n2,1,10,500,2,7,600,,,1\n")
    assert network.capacity.tolist() == [1000, 600] and network.free_flow_time.tolist() == [10, 7]
    assert network.b.tolist() == [1, 0.15] and network.power.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("title", "cell"),
    [("VDF_alpha2", 1), ("VDF_plf", 0.5), ("lanes", 2), ("direction", "NB"), ("dir_flag", 0)],
)
def test_a_column_that_may_matter_is_reported(tmp_path, title, cell):
    with pytest.warns(UserWarning, match=title):
        network = read(tmp_path, f"tail,head,fftt,capacity,{title}\n1,2,3,9,{cell}\n")
    assert network.capacity.tolist() == [9]


def test_a_name_may_begin_like_a_comment(tmp_path):
    links = 'name,tail,head,fftt,capacity\n#1 Hwy,1,2,10,9\n# a remark, too\n"Main St" ,1,2,12,9\n'
    assert read(tmp_path, links).free_flow_time.tolist() == [10, 12]
    assert read(tmp_path, LINKS.replace("2,1,", "#2,1,")).tail.tolist() == [1]


@pytest.mark.parametrize(
    "table",
    [
        ",1,2\n1,0,10.5\n2,300,0\n",
        "Trips, 2030\n\nfrom \\ to;2;1\n1;10,5;\n2;;300\n",
        '"1" "2"\n"1" 0 10.5\n"2" 300 0\n',
    ],
)
def test_a_square_table_has_origins_down(tmp_path, table):
    assert pairs(read(tmp_path, trips=table)) == [(1, 2, 10.5), (2, 1, 300)]


@pytest.mark.parametrize(
    ("trips", "message"),
    [
        (",1,2\n1,0,5\n", "line 2.*without a row for zone 2"),
        (",1,2\n1,0,5\n2,3\n", "line 3.*cut off"),
        (",1,2\n1,0,5\n1,3,0\n", "line 3.*new one of the zones"),
        (",1,2\n1,0,-5\n2,3,0\n", "line 2.*negative"),
        ("1,2,600\n2,1,300\n", "line of titles"),
        ("o,d,mode,trips\n1,2,car,1\n1,2,bus,1\n1,2,Car,1\n", "line 4.*given before"),
        ("o,d,mode,trips\n1,2,car,1\n1,2,,1\n", "line 3: has no class"),
        ("o,d,mode,pce,trips\n1,2,bus,2,1\n2,1,bus,3,1\n", "line 3: pce is 3"),
    ],
)
def test_faulty_trips_are_named(tmp_path, trips, message):
    with pytest.raises(ValueError, match="trips.csv.*" + message):
        read(tmp_path, trips=trips)


def test_the_limit_on_zones_counts_those_that_a_file_holds(tmp_path):
    def chain(count):
        rows = [f"{k},{k + 1},1" for k in range(1, count)]
        return "tail,head,fftt,capacity\n" + ",1\n".join([*rows, ""]), "\n".join(
            ["o,d,trips", *rows]
        )

    assert read(tmp_path, *chain(10_000)).zones.size == LIMITS["zones"]
    with pytest.raises(ValueError, match="more zones than the limit"):
        read(tmp_path, *chain(10_001))


def test_classes_have_their_trips_tolls_and_links(tmp_path):
    titles = "tail,head,fftt,capacity,allowed_uses,toll,toll_truck\n"
    links = titles + '1,2,1,9,auto,1,\n1,2,2,9,"auto, truck",1,5\n2,1,2,9,,0,0\n'
    trips = "o,d,mode,pce,trips\n1,2,car,,9\n1,2,truck,2.5,1\n2,1,car,,3\n"
    network = read(tmp_path, links, trips, toll_weight=2)
    car, truck = network.classes
    assert (car.name, car.pce, car.demand.tolist(), car.allowed) == ("car", 1, [9, 3], None)
    assert (truck.pce, truck.demand.tolist()) == (2.5, [1, 0])
    assert (network.fixed_cost + truck.toll).tolist() == [2, 10, 0]
    assert_allclose(traffic.assign(network).class_flow, [[9, 0, 3], [0, 1, 0]])
    with pytest.raises(ValueError, match="classes hold its trips"):
        network.replace(demand=[1, 1])


def write_omx(path, zones=None, **matrices):
    with openmatrix.open_file(str(path), "w") as file:
        for name, matrix in matrices.items():
            file[name] = np.array(matrix)
        if zones:
            file.create_mapping("taz", zones)
    return path


def test_omx_follows_its_lookup_and_has_a_class_for_each_matrix(tmp_path):
    links = write(tmp_path, LINKS, TRIPS, "csv")[0]
    one = write_omx(tmp_path / "a.omx", [2, 1], trips=[[0, 5], [7, 0]])
    assert pairs(traffic.read_csv(links, one)) == [(1, 2, 7), (2, 1, 5)]
    two = write_omx(tmp_path / "b.omx", car=[[0, 5], [7, 0]], van=[[0, 1], [0, 0]])
    assert [c.demand.tolist() for c in traffic.read_csv(links, two).classes] == [[5, 7], [1, 0]]
    (tmp_path / "c.omx").write_text(TRIPS)
    faults = {
        "cannot be read as an OMX": tmp_path / "c.omx",
        "square": write_omx(tmp_path / "d.omx", trips=[[0, 5]]),
        "not finite": write_omx(tmp_path / "e.omx", trips=[[0, np.nan], [1, 0]]),
    }
    for message, path in faults.items():
        with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
            traffic.read_csv(links, path)


def test_a_gmns_folder(tmp_path):
    network = traffic.read_gmns(write_gmns(tmp_path))
    assert network.tail.tolist() == [11, 13, 11, 12, 11, 14]
    assert network.zones.tolist() == [11, 12, 13] and network.zone_ids.tolist() == [2, 1, 3]
    assert_allclose(network.free_flow_time[[0, 2]], [1, 4])
    assert network.capacity[[0, 2]].tolist() == [900, 1800]
    # Neither through centroid 13 nor on the footpath, but back along the undirected link.
    assert_allclose(traffic.assign(network).flow, [0, 0, 100, 0, 0, 100])


@pytest.mark.parametrize(
    ("units", "minutes"),
    [("mile,mph", 1), ("km,mph", 1 / 1.609344), ("Meter,km/h", 1e-3), ("foot,m/s", 0.3048 / 3600)],
)
def test_gmns_units(tmp_path, units, minutes):
    network = traffic.read_gmns(write_gmns(tmp_path, config="long_length,speed\n" + units))
    assert_allclose(network.free_flow_time[0], minutes)


def test_gmns_with_omx_uses_and_ids_that_are_text(tmp_path):
    files = {name: GMNS[name].replace("14,", "n14,") for name in ("node", "link")}
    files["link"] = files["link"].replace(",all", ",motor")
    groups = 'use_group,uses\nmotor,"auto,heavy"\nheavy,truck'
    write_gmns(tmp_path, **files, use_definition="use,pce\ntruck,3\nwalk,0", use_group=groups)
    (tmp_path / "demand.csv").unlink()
    write_omx(tmp_path / "demand.omx", car=[[0, 0], [5, 0]], truck=[[0, 0], [2, 0]])
    with pytest.warns(UserWarning, match="numbered 1, 2"):
        network = traffic.read_gmns(tmp_path)
    assert network.tail.tolist() == [1, 3, 1, 2, 1, 4]
    assert_allclose(traffic.assign(network).flow, [0, 0, 11, 0, 0, 11])


def test_a_zone_without_a_centroid_is_joined_to_all_of_its_nodes(tmp_path):
    nodes = "node_id,zone_id\n11,2\n12,1\n13,\n14,1\n"
    with pytest.warns(UserWarning, match="4 free links"):
        network = traffic.read_gmns(write_gmns(tmp_path, node=nodes))
    assert network.tail[6:].tolist() == [15, 12, 15, 14]
    assert_allclose(traffic.assign(network).flow, [100, 100, 0, 0, 0, 0, 0, 100, 0, 0])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"movement": "mvmt_id\n1"}, "movement.csv"),
        ({"demand_pm": TRIPS}, "without demand_pm.csv"),
        ({"link": GMNS["link"].replace("link_id", "toll")}, "tolls count for nothing"),
        ({"link": GMNS["link"].replace(",60,", ",0.06,")}, "units differ"),
    ],
)
def test_what_gmns_leaves_out_is_reported(tmp_path, files, message):
    with pytest.warns(UserWarning, match=message):
        traffic.read_gmns(write_gmns(tmp_path, **files))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"link": GMNS["link"].replace("13,12", "13,19")}, "line 3: to_node_id is '19'"),
        ({"link": GMNS["link"].replace("false", "both")}, "line 5: directed is 'both'"),
        ({"link": GMNS["link"].replace("4,60", "4,0")}, "line 4: free_flow_time is empty"),
        ({"node": GMNS["node"] + "12.0,,,0,0"}, "node.csv, line 6.*given before"),
        ({"demand": GMNS["demand"] + "2,11,1"}, "line 3: d_zone_id is '11', which is not a zone"),
        ({"config": "long_length,speed\nleague,mph"}, "long_length is 'league'"),
    ],
)
def test_a_faulty_gmns_folder_is_named(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        traffic.read_gmns(write_gmns(tmp_path, **files))
