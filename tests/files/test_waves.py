"""The order of the waves in one file."""

import pandas as pd
import pytest

from diisjax import InputError, InputWarning, readers

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")


@pytest.fixture
def waves(saved):
    def names_as_read(names, by="wave", **options):
        rows = "".join(f"ann,bo,{name}\n" for name in names)
        return list(readers.read_networks(saved(f"from,to,{by}\n{rows}"), by, **options))

    return names_as_read


@pytest.mark.parametrize(
    "in_time",
    [
        "|".join(f"W{k}" for k in range(1, 12)),
        "0|2|10",
        "0.25|0.5|1",
        "wave-2|wave-10",
        "1st|2nd|10th",
        "pre|mid|post|follow-up",
        "2021-09-15|2022-01-15",
        "20210915|20220115",
        "15/09/2021|15/01/2022",
        "9/15/2021|1/15/2022",
        "15.09.2021 10:00|15.01.2022 09:00",
        "15sep2021|15jan2022",
        "September 2021|January 2022",
        "Q4 2021|Q1 2022",
        "2021m9|2021m10",
    ],
)
def test_names_that_tell_the_time(waves, in_time):
    assert waves(in_time.split("|")[::-1]) == in_time.split("|")


@pytest.mark.parametrize("given", ["Jan Feb Mar", "November December January", "Jan Jun Dec"])
def test_months_keep_an_order_that_follows_the_calendar(waves, given):
    assert waves(given.split()) == given.split()


@pytest.mark.parametrize(
    "names",
    [
        "sowing|harvest",
        "Mar|Jan|Feb",
        "Sep|Mar",
        "01/02/2022|02/01/2022",
        "15/12|15/01",
        "9.2021|1.2022",
        "2021.9|2021.10",
        "15092021|15012022",
        "85|95|05",
        "t-2|t-1",
        "3 months before|1 months before",
        "t1.25|t1.5",
    ],
)
def test_names_that_tell_no_time_or_two_get_a_warning(waves, names):
    names = names.split("|")
    with pytest.warns(InputWarning, match="do not tell the order of time"):
        waves(names)
    assert waves(names[::-1], order=names) == names


def test_the_order_must_name_every_wave(waves):
    assert waves([1, 2, 3], order=[3, 1.0, "2"]) == ["3", "1", "2"]
    with pytest.raises(InputError, match="each of these once: 1, 2, 3"):
        waves([1, 2, 3], order=[1, 2])


def test_groups_have_no_order_of_time(waves):
    assert waves(["south", "north"], "school") == ["north", "south"]
    assert waves(["S10", "S2"], "school", same_nodes=True) == ["S2", "S10"]


def test_a_header_alone_is_refused(waves):
    with pytest.raises(InputError, match="header but no rows"):
        waves([])


def test_times_in_parquet(tmp_path):
    times = pd.to_datetime(["2022-01-15", "2021-09-15"])
    pd.DataFrame({"from": "ann", "to": "bo", "wave": times}).to_parquet(tmp_path / "ties")
    found = readers.read_networks(tmp_path / "ties", "wave")
    assert list(found) == ["2021-09-15 00:00:00", "2022-01-15 00:00:00"]


def test_a_node_that_one_wave_spells_otherwise(saved):
    with pytest.warns(InputWarning, match="'ann' and 'Ann' are read as two nodes"):
        readers.read_networks(saved("from,to,wave\nann,bo,1\nAnn,bo,2\n"), "wave")


def test_a_wave_without_ties_is_directed_like_the_others(saved):
    ties = saved("from,to,wave,type\nann,bo,1,Directed\n")
    nodes = saved("id,wave\nann,1\nbo,1\nann,2\nbo,2\n", "nodes")
    found = readers.read_networks(ties, "wave", nodes=nodes).values()
    assert [(graph.is_directed(), graph.size()) for graph in found] == [(True, 1), (True, 0)]
