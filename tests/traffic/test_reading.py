import re

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvi import traffic

from .networks import BRAESS_NET as NET
from .networks import BRAESS_TRIPS as TRIPS
from .networks import write

LINK_TABLE = "tail,head,capacity,free_flow_time,b,toll\n1,2,1250,4.5,0.25,8\n2,1,900,3,1,0\n"
TRIP_TABLE = "origin,destination,demand\n1,2,600.5\n2,1,0\n"
FIELDS = ("tail", "head", "capacity", "free_flow_time", "b", "power", "origin", "demand")


def assert_same(network, other):
    for field in (*FIELDS, "first_thru_node"):
        assert_array_equal(getattr(network, field), getattr(other, field), field)


def test_tntp_columns_and_weights(tmp_path):
    network = traffic.read_tntp(*write(tmp_path), toll_weight=0.1, distance_weight=2)
    assert network.tail.tolist() == [1, 1, 3, 3, 4] and network.first_thru_node == 3
    assert [*network.origin, *network.destination, *network.demand] == [1, 2, 6]
    assert_allclose(network.cost([4, 2, 2, 2, 4]), [54, 66, 66, 19, 54])


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\ufeff" + text,
        lambda text: re.sub(r" (?=[\d;])", " \t", text),
        lambda text: text.replace(";", ""),
        lambda text: text.replace(" ;", ";").replace(" : ", ":").rstrip(),
        lambda text: re.sub(r"(?<![\w.-])(\d+)(?![\w.])", r"\1.000", text),
        lambda text: text.replace("6.0", "6e+000").replace("Origin", "ORIGIN"),
        lambda text: text.replace("<END OF METADATA>", "<ORIGINAL HEADER>~ a b ;\n~ note"),
        lambda text: text.replace("Origin 1", "Origin 2\n\nOrigin 1"),
    ],
)
def test_tntp_as_it_is_really_written(tmp_path, rewrite):
    clean = traffic.read_tntp(*write(tmp_path))
    assert_same(traffic.read_tntp(*write(tmp_path, rewrite(NET), rewrite(TRIPS))), clean)


def test_zones_may_have_any_numbers_and_free_links_no_capacity(tmp_path):
    net = "<NUMBER OF ZONES> 2\n75674 2146237909 0 0.7 0.0 0.15 4 0 0 0 ;"
    network = traffic.read_tntp(*write(tmp_path, net, "Origin 75674\n2146237909 : 3;"))
    assert network.zones.tolist() == [75674, 2146237909] and network.cost([3]) == 0


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (TRIPS, NET, "net.tntp, line 5.*swapped"),
        (NET, NET, "trips.tntp, line 4.*swapped"),
        (NET[:-28], TRIPS, "net.tntp, line 11.*4 links.*cut off"),
        (NET[:-12], TRIPS, "net.tntp, line 12.*cut off"),
        (NET, TRIPS[:-10], "trips.tntp, line 6.*cut off"),
        (NET, TRIPS[:-6], "trips.tntp, line 6.*cut off"),
        ("", TRIPS, "net.tntp, line 1"),
        (NET, TRIPS.replace(": 6", ": -6"), "trips.tntp, line 6.*from 1 to 2.*negative"),
        (NET, TRIPS + "2 : 1;", "trips.tntp, line 7.*given before"),
        (NET, TRIPS + "3 : 1;", "trips.tntp, line 7: 3 is not a zone"),
        (NET, TRIPS.replace("ZONES> 2", "ZONES> 3"), "belong together"),
        (NET.replace("0.1 ", "0,1 "), TRIPS, "net.tntp, line 11: b is '0,1'"),
        (NET.replace("3 4 1", "3 4 0"), TRIPS, "net.tntp, line 11: capacity is 0"),
        (NET.replace("NODES> 4", "NODES> 4000000000"), TRIPS, "net.tntp, line 2.*limit"),
        (NET, TRIPS.replace("ZONES> 2", "ZONES> 1e9"), "trips.tntp, line 1.*limit"),
    ],
)
def test_a_faulty_tntp_file_is_named_with_its_line(tmp_path, net, trips, message):
    with pytest.raises(ValueError, match=message):
        traffic.read_tntp(*write(tmp_path, net, trips))


def test_csv_columns_defaults_and_weights(tmp_path):
    network = traffic.read_csv(*write(tmp_path, LINK_TABLE, TRIP_TABLE, "csv"), toll_weight=0.5)
    assert_allclose(network.cost([2500, 900]), [4.5 * 5 + 4, 6])
    assert network.demand.tolist() == [600.5]


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
        lambda text: "Zürich, 2024\n\n" + text.replace("\n", ",,\n") + ",,,\n",
        lambda text: re.sub(r"[^,\n]+", r' "\g<0>"', text),
        lambda text: text.replace("tail,head", "From node,To node").replace("city", "city (1/h)"),
        lambda text: re.sub(r"(?m)^(?=.)", '"a, name",', text),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_csv_as_spreadsheets_save_it(tmp_path, rewrite, encoding):
    clean = traffic.read_csv(*write(tmp_path, LINK_TABLE, TRIP_TABLE, "csv"))
    paths = write(tmp_path, rewrite(LINK_TABLE), rewrite(TRIP_TABLE), "csv", encoding)
    assert_same(traffic.read_csv(*paths), clean)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (TRIP_TABLE, "lacks tail.*links file comes first"),
        (LINK_TABLE.replace("capacity", "lanes"), "lacks capacity"),
        (LINK_TABLE.replace("toll", "from"), "line 1: more than one column could be tail"),
        (LINK_TABLE.replace("1250", "1,250"), "line 2: has 7 cells"),
        (LINK_TABLE.replace("1250", '"1,250"'), "line 2.*thousands"),
        (LINK_TABLE.replace(",", ";").replace(".", ",").replace("1250", "1.250"), "thousands"),
        (LINK_TABLE.replace("900", ""), "line 3: capacity is empty"),
        (LINK_TABLE.replace("900", '"900'), "line 3.*quotation"),
        (LINK_TABLE[:-5], "line 3.*cut off"),
    ],
)
def test_a_faulty_table_is_named_with_its_line(tmp_path, links, message):
    with pytest.raises(ValueError, match="net.csv.*" + message):
        traffic.read_csv(*write(tmp_path, links, TRIP_TABLE, "csv"))
