import dataclasses
import io
import json
import sys

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from scipy import stats

import diisjax
from diisjax import InputError, models
from diisjax.files import schema
from diisjax.samplers.perfect import Rejection
from tests.files import format_3_models
from tests.helpers import KEY, ROOT, UNIT_SQUARE, run
from tests.models.test_networks import with_every_term

DATA = ROOT / "tests" / "data"


def assert_equal(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_draws_come_back_whole(draws, tmp_path):
    draws.save(tmp_path / "draws")
    assert_equal(diisjax.load(tmp_path / "draws"), draws)


def test_a_reloaded_fit_gives_the_same_draws_in_a_new_process(fitted, draws, tmp_path):
    fitted.save(tmp_path / "fit.npz")
    script = (
        "import diisjax, jax; fitted = diisjax.load('fit.npz'); "
        "diisjax.sample(jax.random.key(1), fitted, 10_000).save('draws.npz')"
    )
    assert run(sys.executable, "-c", script, cwd=tmp_path).returncode == 0
    assert_equal(diisjax.load(tmp_path / "draws.npz"), draws)


def with_prior(law):
    return lambda: models.Ising([[1, -1]], {"field": law()})


MODELS = {
    "NormalGamma": lambda: models.NormalGamma([1.0, 2.0], psi0=3),
    "Strauss": lambda: models.Strauss([[0.2, 0.3]], 0.1, UNIT_SQUARE),
    "AutologisticChain": lambda: models.AutologisticChain([1, 0, 1]),
    "Autologistic": lambda: models.Autologistic([1, 0, 1], nx.path_graph(3)),
    "Potts": lambda: models.Potts([[1, 2, 3]], 3),
    "IsingNetwork": lambda: models.IsingNetwork([[1, 0]], names=["\N{SNOWMAN}", "b"]),
    "ERGM": lambda: models.ERGM(
        nx.path_graph(3),
        "edges + kstar(2)",
        {"coef": dist.MultivariateNormal(np.zeros(2), np.eye(2))},
    ),
    "gaps": lambda: models.Ising([[1, np.nan, 1]], mask=[[0, 0, 1]]),
    "OrdinalNetwork": lambda: models.OrdinalNetwork([[1, np.nan], [3, 2]]),
    "HiddenPotts": lambda: models.HiddenPotts([[0.1, 0.2, 0.9]], 2),
    "PointProcess": lambda: models.PointProcess(
        [[0.2, 0.3]], shapely.Point(0, 0).buffer(1), "Geyer(0.1, 2)", {"x": lambda x, y: x}
    ),
    "area": lambda: models.PointProcess([[0.2, 0.3]], UNIT_SQUARE, "AreaInter(0.1)"),
    "marks": lambda: models.PointProcess(
        np.eye(2), UNIT_SQUARE, "MultiStrauss(c(1, 2, 1))", marks=["a", "b"]
    ),
    "every term": lambda: with_every_term("directed", 12),
    "fixed": with_prior(lambda: dist.Delta(0.5)),
    "truncated": with_prior(lambda: dist.TruncatedNormal(0.0, 1.0, low=-1.0, high=2.0)),
    "beta": with_prior(lambda: dist.Beta(2, 3)),
    "student": with_prior(lambda: dist.StudentT(3, 0, 2)),
    "expanded": lambda: models.AutologisticChain(
        [1, 0, 1], {"coupling": dist.Normal(0, 1).expand([2]).to_event(1)}
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_and_common_prior_comes_back(name, fitted, tmp_path):
    holder = dataclasses.replace(fitted, model=MODELS[name]())
    holder.save(tmp_path / "fit")
    assert_equal(diisjax.load(tmp_path / "fit"), holder)


def test_code_is_not_saved_but_asked_for(fitted, tmp_path):
    def density(centre):
        return models.Density(lambda p: -((p["x"] - centre) ** 2), {"x": 0.0})

    dataclasses.replace(fitted, model=density(1)).save(tmp_path / "fit")
    with pytest.raises(InputError, match="model=model"):
        diisjax.load(tmp_path / "fit")
    with pytest.raises(InputError, match="other data"):
        diisjax.load(tmp_path / "fit", density(2))
    assert isinstance(diisjax.load(tmp_path / "fit", density(1)).model, models.Density)


def archive(**members):
    file = io.BytesIO()
    np.savez(file, **members)
    return file.getvalue()


def header(**content):
    return archive(header=np.frombuffer(json.dumps(content).encode(), np.uint8))


def flip_a_byte(good):
    return good[:5000] + bytes([good[5000] ^ 1]) + good[5001:]


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda good: good[: len(good) // 2], "truncated"),
        (flip_a_byte, "damaged"),
        (lambda good: b"", "not a diisjax file"),
        (lambda good: b"field,coupling\n", "not a diisjax file"),
        (lambda good: archive(x=np.ones(3)), "not a diisjax file"),
        (lambda good: archive(header=np.array([print], dtype=object)), "damaged"),
        (lambda good: header(diisjax=5), "format 5.*Upgrade"),
        (lambda good: header(diisjax=1, content={"kind": "system", "fields": {}}), "damaged"),
        (lambda good: header(diisjax=1, content=3), "damaged"),
    ],
)
def test_bad_files(draws, tmp_path, spoil, fault):
    draws.save(path := tmp_path / "draws")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=fault):
        diisjax.load(path)


def test_an_interrupted_save_leaves_the_older_file(draws, tmp_path, monkeypatch):
    def interrupted(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    (path := tmp_path / "draws").write_bytes(b"older")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        draws.save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("draws", b"older")]


def test_the_schema_names_every_field():
    for kind in schema.BY_NAME.values():
        is_tuple = issubclass(kind.type, tuple)
        own = kind.type._fields if is_tuple else [f.name for f in dataclasses.fields(kind.type)]
        if kind.name == "source":  # A model's input is left out of the file on purpose.
            own = [name for name in own if name not in ("builder", "reading", "said")]
        if kind.name == "joint":  # These are made again from its members.
            own = [name for name in own if name not in ("groups", "simulator", "natural_size")]
        saved = [name.removeprefix("saved_") for name in kind.attributes.values()]
        assert sorted(saved) == sorted(own), kind.name


def test_a_fit_with_exact_sums_and_chains_comes_back(tmp_path):
    fitted = diisjax.fit(KEY, MODELS["OrdinalNetwork"](), diisjax.Settings(sampler="chains"))
    fitted.save(tmp_path / "fit")
    assert_equal(
        *(diisjax.sample(KEY, one, 100) for one in (fitted, diisjax.load(tmp_path / "fit")))
    )


WITH_CODE = {
    "custom": lambda: models.Custom(
        np.array([3, 1, 4, 1, 5]),
        {"rate": dist.Gamma(1, 1)},
        lambda key, params, y: jax.random.poisson(key, params["rate"], y.shape),
        statistics=jnp.sum,
        natural=lambda params: jnp.log(params["rate"]),
    ),
    "density": lambda: models.Density(lambda params: -(params["x"] ** 4), {"x": 0.5}),
}
SAVED = sorted(path.name.removesuffix("_fit.npz") for path in DATA.glob("format_1/*_fit.npz"))


def written(path):
    """The fields of a file as its own release wrote them, read without the library."""
    archive = np.load(path)
    fields = json.loads(archive["header"].tobytes())["content"]["fields"]
    value = lambda node: archive[f"array_{node['array']}"] if isinstance(node, dict) else node  # noqa: E731
    return fields, lambda group: {name: value(node) for name, node in group["fields"].items()}


@pytest.mark.parametrize("name", SAVED)
def test_format_1_opens(name, tmp_path):
    """These files stay as they are: every release must open them. Compilers round float32 apart."""
    saved = diisjax.load(path := DATA / "format_1" / f"{name}_draws.npz")
    fields, values = written(path)
    np.testing.assert_equal(saved.params, values(fields["params"]))
    assert (
        saved.report.to_dict().items()
        >= {k: np.asarray(v).tolist() for k, v in values(fields["report"]).items()}.items()
    )
    assert saved.report.ok
    labels = {p["fields"]["name"]: p["fields"]["labels"] for p in fields["parameters"]}
    assert saved.labels == {name: tuple(own) for name, own in labels.items() if own}

    model = WITH_CODE.get(name, lambda: None)()
    diisjax.load(DATA / "format_1" / f"{name}_fit.npz", model).save(tmp_path / "again")
    fitted = diisjax.load(tmp_path / "again", model)
    fresh = diisjax.sample(KEY, fitted, saved.shape[0] if name != "split" else 10_000)
    for old, new in zip(saved.columns().values(), fresh.columns().values(), strict=True):
        if name == "split":  # Its random numbers are laid out anew.
            assert stats.ks_2samp(old, new).pvalue > 0.001
        else:
            np.testing.assert_allclose(new, old, atol=1e-5, rtol=1e-5)
    if name == "split":
        own = fitted.sampler
        other = dataclasses.replace(
            fitted, sampler=Rejection(own.transport, own.shells, own.annuli)
        )
        for column, values in diisjax.sample(KEY, other, 10_000).columns().items():
            assert stats.ks_2samp(values, fresh.columns()[column]).statistic < 0.025
    if name in ("ergm", "directed", "triangle"):  # Their terms are rebuilt.
        np.testing.assert_allclose(fitted.model.starts.statistics[0], fitted.model.observed)


FORMAT_2 = sorted(path.name.removesuffix("_fit.npz") for path in DATA.glob("format_2/*_fit.npz"))
QUICK = (
    "ising_gaps",
    "autologistic",
    "ratings_gaps",
    "marks",
    "poisson",
    "mixture_prior",
    "traced",
)


def opened_whole(path):
    """The draws in that file, once they are seen to hold all that its release wrote."""
    saved, (fields, values) = diisjax.load(path), written(path)
    np.testing.assert_equal(saved.params, values(fields["values"]))
    figures = {k: np.asarray(v).tolist() for k, v in values(fields["report"]).items()}
    assert saved.report.to_dict().items() >= figures.items()
    return saved


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_opens_whole(name, tmp_path):
    """These files stay as they are: every release must open them."""
    saved = opened_whole(DATA / "format_2" / f"{name}_draws.npz")
    assert saved.report.ok
    model = WITH_CODE.get(name, lambda: None)()
    (fitted := diisjax.load(DATA / "format_2" / f"{name}_fit.npz", model)).save(tmp_path / "again")
    assert_equal(diisjax.load(tmp_path / "again", model).sampler, fitted.sampler)
    assert fitted.report.ok


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in FORMAT_2]
)
def test_format_2_gives_its_own_draws(name):
    saved = diisjax.load(DATA / "format_2" / f"{name}_draws.npz")
    fitted = diisjax.load(
        DATA / "format_2" / f"{name}_fit.npz", WITH_CODE.get(name, lambda: None)()
    )
    for column, values in diisjax.sample(KEY, fitted, 500).columns().items():
        np.testing.assert_allclose(values, saved.columns()[column], atol=1e-4, rtol=1e-4)


CHANGED_SINCE_FORMAT_3 = ("trend_misread", "answers_shifted", "unnormalized")


def format_3_model(name):
    return format_3_models.MODELS[name]() if name in format_3_models.HOLD_CODE else None


@pytest.mark.parametrize("name", format_3_models.MODELS)
def test_format_3_opens_whole(name, tmp_path):
    """These files stay as they are: every release must open them."""
    saved = opened_whole(DATA / "format_3" / f"{name}_draws.npz")
    model = format_3_model(name)
    (fitted := diisjax.load(DATA / "format_3" / f"{name}_fit.npz", model)).save(tmp_path / "again")
    again = diisjax.load(tmp_path / "again", model)
    assert_equal(again.sampler, fitted.sampler)
    assert again.report.ok == saved.report.ok == (name != "answers_not_ok")
    if model is None:
        assert_equal(again, fitted)


@pytest.mark.filterwarnings("ignore::diisjax.UntrustedWarning")
@pytest.mark.parametrize(
    "name",
    [
        name if name in CHANGED_SINCE_FORMAT_3 else pytest.param(name, marks=pytest.mark.slow)
        for name in format_3_models.MODELS
        if name != "answers_selection"
    ],
)
def test_format_3_gives_its_own_draws(name):
    saved = diisjax.load(DATA / "format_3" / f"{name}_draws.npz")
    fitted = diisjax.load(DATA / "format_3" / f"{name}_fit.npz", format_3_model(name))
    for column, values in diisjax.sample(KEY, fitted, format_3_models.DRAWS).columns().items():
        np.testing.assert_allclose(values, saved.columns()[column], atol=1e-4, rtol=1e-4)


def test_format_3_with_selection_samples_its_own_posterior():
    """Its chains make other sweeps than they did, so its draws are not the very same."""
    old = diisjax.load(DATA / "format_3" / "answers_selection_fit.npz")
    found, wanted = (diisjax.sample(KEY, own, 20_000) for own in (old, old.model))
    assert found.report.ok
    for column, values in found.columns().items():
        assert stats.ks_2samp(values, wanted.columns()[column]).statistic < 0.025


@pytest.mark.parametrize("name", ["trend", "trend_misread", "poisson"])
def test_a_trend_of_format_3_keeps_its_columns(name):
    """They are made anew from its formula, which must be read as it was for the fit."""
    model = diisjax.load(DATA / "format_3" / f"{name}_fit.npz").model
    x, y = np.float32(model.points - model.region.origin).T
    totals = model.columns(x[None], y[None], model.marks[None])[0].sum(0)
    np.testing.assert_allclose(totals[: model.trend_size], model.observed, atol=0.05)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "ising"),
        pytest.param(2, "strauss", marks=pytest.mark.slow),
        pytest.param(3, "ergm", marks=pytest.mark.slow),
    ],
)
def test_older_fits_can_be_refined(version, name):
    old = diisjax.load(DATA / f"format_{version}" / f"{name}_fit.npz")
    new = diisjax.refine(KEY, old, 0.008)
    assert new.report.ok
    assert new.report.surrogate_error <= 0.008
    before, after = (diisjax.sample(KEY, own, 10_000).to_dataframe() for own in (old, new))
    np.testing.assert_allclose((after.mean() - before.mean()) / before.std(), 0, atol=0.07)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_that_was_cut_is_damage(version, tmp_path):
    path = DATA / "format_2" / "answers_draws.npz"
    if version == 3:
        diisjax.load(path).save(path := tmp_path / "new.npz")
    members = dict(np.load(path))
    name = next(name for name, array in members.items() if array.shape == (500, 4))
    np.savez(tmp_path / "cut.npz", **members | {name: members[name][:, :2]})
    with pytest.raises(InputError, match="damaged"):
        diisjax.load(tmp_path / "cut.npz")
