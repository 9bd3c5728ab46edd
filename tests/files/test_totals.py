"""The sums that spreadsheets add to a table."""

import pytest

from diisjax import InputWarning, readers

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")


@pytest.mark.parametrize("rows", ["a,1.5,2\nb,3,4\nTotal,4.5,6\n", "a;1,5;2\nb;3;4\nSumme;4,5;6\n"])
def test_a_row_of_totals_is_no_point(rows, saved):
    header = "tree,x,y\n".replace(",", rows[1])
    with pytest.warns(InputWarning, match="line 4 holds the totals"):
        assert readers.read_points(saved(header + rows)).tolist() == [[1.5, 2], [3, 4]]


def test_a_row_of_totals_is_no_node(saved):
    nodes = saved("id,age,office\nann,30,north\nbo,41,south\nTotal,71,\n", "nodes")
    with pytest.warns(InputWarning, match="totals"):
        assert list(readers.read_network(saved("from,to\nann,bo\n"), nodes=nodes)) == ["ann", "bo"]


def test_both_margins_of_a_matrix(saved):
    text = ",a,b,c,Sum\na,0,1,1,2\nb,1,0,0,1\nc,1,0,0,1\nSum,2,1,1,4\n"
    with pytest.warns(InputWarning, match="totals"):
        assert list(readers.read_network(saved(text)).edges) == [("a", "b"), ("a", "c")]


def test_a_row_that_is_only_named_so_stays(saved):
    text = "firm,x,y\nBP,1,2\nShell,3,4\nTotal,4,5\n"
    assert readers.read_points(saved(text)).tolist() == [[1, 2], [3, 4], [4, 5]]
