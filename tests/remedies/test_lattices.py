"""Lattices, images, and graphs of neighbours."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.cluster import vq

from diisjax import graphs
from diisjax.models import Autologistic, HiddenPotts, Ising, Potts
from tests.remedies.helpers import assert_same, cases, refused, statistics, warned

SPINS = np.array([[1, 1, 0], [1, 0, 0]])
COUNTED = {"sum of spins": 0, "sum of neighbour products": 1}
LABELS = np.repeat([0, 1], 32).reshape(8, 8)
IMAGE = np.random.default_rng(0).normal(5.0 * LABELS, 0.3)
COLOURED = np.random.default_rng(1).normal(5.0 * LABELS[..., None], 0.3, (8, 8, 2))


def neighbours(graph):
    """Each pair of neighbours adds 1 where all sites are alike."""
    model = Autologistic(np.ones(graph.shape[0]), graph)
    return statistics(model)["sum of neighbour products"]


def test_a_third_value_is_recoded():
    coded = np.array([[1, 1, 2], [1, 2, 9]])
    with refused("Recode it, with NaN for a missing value."):
        Ising(coded)
    model = Ising(np.where(coded == 9, np.nan, coded == 1))
    assert_same(model.data, [[1, 1, -1], [1, -1, np.nan]])


def test_a_narrow_lattice_is_not_periodic():
    with refused("Use periodic=False, or sides of at least 3."):
        Ising(SPINS, periodic=True)
    assert statistics(Ising(SPINS, periodic=False)) == COUNTED
    assert statistics(Ising(np.ones((3, 3)), periodic=True))["sum of neighbour products"] == 18


def test_labels_are_recoded_or_given_more_colours():
    with refused("Recode them, or raise n_colors."):
        Potts(3 * SPINS, 2)
    for model, colours in ((Potts(SPINS, 2), 2), (Potts(3 * SPINS, 4), 4)):
        assert (statistics(model), model.n_colors) == ({"equal neighbour pairs": 4}, colours)


def test_colours_are_merged():
    labels = np.arange(100).reshape(10, 10)
    with refused("Merge colours."):
        Potts(labels, 100)
    assert statistics(Potts(labels // 10, 10)) == {"equal neighbour pairs": 90}


def test_a_count_is_static_under_jit():
    def pairs(labels, n_colors):
        return Potts(labels, n_colors).observed

    with refused("so under jax.jit list it in static_argnums."):
        jax.jit(pairs)(SPINS, 2)
    assert_same(jax.jit(pairs, static_argnums=1)(SPINS, 2), [4])


@cases(
    "message, data, build, meant",
    (refused("A lattice with a mask cannot be traced. Build the model outside jit."), SPINS,
     lambda data: Ising(data, mask=1 - SPINS), [[1, 1, np.nan], [1, np.nan, np.nan]]),
    (refused("A centred model cannot be built under a trace. Build it outside."), SPINS[0],
     lambda data: Autologistic(data, nx.path_graph(3), centred=True), [1, 1, -1]),
    (refused("An image cannot be traced. Build the model outside jax.jit."), IMAGE,
     lambda data: HiddenPotts(data, 2), IMAGE),
)  # fmt: skip
def test_a_model_is_built_outside_jit(message, data, build, meant):
    with message:
        jax.jit(build)(data)
    assert_same(jax.jit(lambda model: model)(build(data)).data, meant)


def test_a_directed_graph_is_made_undirected():
    graph = nx.path_graph(3, nx.DiGraph)
    matrix = nx.to_numpy_array(graph)
    with refused("Pass A + A.T, or graph.to_undirected()."):
        HiddenPotts([0.0, 1.0, 2.0], 2, graph=graph)
    for both_ways in (matrix + matrix.T, graph.to_undirected()):
        assert HiddenPotts([0.0, 1.0, 2.0], 2, graph=both_ways).sites.pair_count == 2


def test_hexagonal_spots_get_a_graph():
    between = np.indices((2, 6)).sum(0) % 2  # Two rows of three spots, as a chequerboard.
    with warned("Check the mask or the graph: hexagonal spots, say, need a graph of their own."):
        Ising(np.ones((2, 6)), mask=between)
    assert neighbours(graphs.hexagonal(2, 3)) == 2 + 2 + 5


def test_a_graph_that_joins_few_sites_is_widened():
    places = np.c_[[0, 1, 3, 5, 7]]
    with warned("say nothing of the coupling. Check the mask or the graph."):
        neighbours(graphs.within(places, 1))
    assert neighbours(graphs.within(places, 2)) == 4


def test_the_distance_is_the_spacing():
    places = 30 * np.indices((2, 3)).reshape(2, -1).T
    with refused("Set the distance (--distance) to the spacing of neighbours."):
        graphs.within(places, 1)
    assert neighbours(graphs.within(places, 30)) == 7


def test_maps_in_one_table_are_moved_apart():
    places = np.indices((2, 3)).reshape(2, -1).T
    with warned("several maps, move them apart or fit each alone."):
        graphs.within(np.r_[places, places], 1)
    assert neighbours(graphs.within(np.r_[places, places + 100], 1)) == 14
    assert neighbours(graphs.within(places, 1)) == 7


def test_a_part_of_a_large_lattice_is_fitted():
    with refused("is too large to fit. Take a part of it."):
        graphs.grid((5000, 5000))
    assert neighbours(graphs.grid((2, 3))) == 7
    large = np.ones((2100, 2100), bool)
    with refused("Fit a part of the data."):
        Ising(large)
    assert statistics(Ising(large[:2, :3])) == {"sum of spins": 6, "sum of neighbour products": 7}


def test_values_on_a_graph_are_flattened():
    with refused("Flatten them, with .ravel() or .reshape(-1, channels)."):
        HiddenPotts(COLOURED, 2, graph=graphs.grid((8, 8)))
    for image, flat in ((IMAGE, IMAGE.ravel()), (COLOURED, COLOURED.reshape(-1, 2))):
        model = HiddenPotts(flat, 2, graph=graphs.grid((8, 8)))
        assert statistics(model) == pytest.approx(statistics(HiddenPotts(image, 2)))


def test_a_mask_becomes_a_smaller_graph():
    outside, grid = np.indices((8, 8))[1] == 0, graphs.grid((8, 8))
    with refused("With a graph, change the graph."):
        HiddenPotts(IMAGE.ravel(), 2, graph=grid, mask=outside)
    kept = np.flatnonzero(~outside)
    model = HiddenPotts(IMAGE.ravel()[kept], 2, graph=grid[kept][:, kept])
    assert statistics(model) == pytest.approx(statistics(HiddenPotts(IMAGE, 2, mask=outside)))


def test_a_volume_gets_a_graph_and_many_channels_are_reduced():
    truth = np.repeat([0, 1], 2 * 60).reshape(2, 2, 60)
    volume = np.random.default_rng(0).normal(5.0 * truth, 0.3)
    with refused("For a volume, pass its .ravel() with graph=graphs.grid(shape).") as said:
        HiddenPotts(volume, 2)
    graph = eval(said.find(r"graph=(.*)\.$"), {"graphs": graphs, "shape": volume.shape})
    assert_same(HiddenPotts(volume.ravel(), 2, graph=graph).start, truth.ravel())

    spectra = np.random.default_rng(0).normal(LABELS[..., None], 0.3, (8, 8, 60))
    with refused("Keep some principal components."):
        HiddenPotts(spectra, 2)
    axes = np.linalg.svd(spectra.reshape(64, 60) - spectra.mean((0, 1)))[2][:1]
    assert_same(HiddenPotts(spectra @ np.abs(axes).T, 2).start, LABELS)


def test_a_pixel_is_missing_in_all_channels():
    image = COLOURED.copy()
    image[0, 0, 1] = np.nan
    with refused("Set all of them to NaN."):
        HiddenPotts(image, 2)
    image[0, 0] = np.nan
    found = statistics(HiddenPotts(image, 2))["mean of the pixels, channel 0"]
    assert found == pytest.approx(COLOURED[..., 0].ravel()[1:].mean())


def test_labels_without_noise_go_to_potts():
    with refused("If its values are labels already, use Potts;"):
        HiddenPotts(LABELS, 3)
    with refused("too few distinct values for ... noisy labels. Use Potts."):
        HiddenPotts(np.dstack([LABELS, LABELS]), 2)
    assert statistics(Potts(LABELS, 3)) == {"equal neighbour pairs": 112 - 8}


def test_a_far_value_is_set_to_nan():
    image, three = IMAGE.copy(), LABELS + (np.indices((8, 8))[0] > 5)
    image += 5 * (three == 2)
    image[0, 0] = 1e6
    with refused("if a few lie far from the rest, set them to NaN."):
        HiddenPotts(image, 3)
    image[0, 0] = np.nan
    assert_same(HiddenPotts(image, 3).start, three)


def test_a_code_in_an_image_is_set_to_nan():
    image = IMAGE.copy()
    image[0, 0] = -99
    with warned("If it is a code, set it to NaN."):
        HiddenPotts(image, 2)
    image[0, 0] = np.nan
    assert_same(HiddenPotts(image, 2).start, LABELS)


@pytest.mark.parametrize("padding", [-8.0, -8.123456789])
def test_padding_is_masked(padding):
    image = np.pad(IMAGE, 1, constant_values=padding)
    with refused("Leave them out with mask=image == ... , and use one label fewer") as said:
        HiddenPotts(image, 3)
    model = HiddenPotts(image, 2, mask=eval(said.find("mask=(.*), and"), {"image": image}))
    assert statistics(model) == pytest.approx(statistics(HiddenPotts(IMAGE, 2)))


def test_fewer_labels_are_used(monkeypatch):
    def kmeans(values, count, *args, usual=vq.kmeans2, **options):
        if count > 2:
            raise vq.ClusterError("One of the clusters is empty.")
        return usual(values, count, *args, **options)

    monkeypatch.setattr(vq, "kmeans2", kmeans)  # Real data hardly ever fails every restart.
    with refused("Use fewer labels."):
        HiddenPotts(COLOURED, 3)
    assert_same(HiddenPotts(COLOURED, 2).start, LABELS)


def test_a_constant_channel_is_dropped():
    image = np.dstack([COLOURED, np.ones((8, 8))])
    with refused("so it has no noise. Drop it.") as said:
        HiddenPotts(image, 2)
    model = HiddenPotts(np.delete(image, int(said.find(r"Channel (\d)")), 2), 2)
    assert_same(model.data, COLOURED)
