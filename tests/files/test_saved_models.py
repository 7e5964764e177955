import gzip
import json
import os
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from own_copula import Clayton

import twcm_jax as tw

SAMPLES = Path(__file__).with_name("saved")


def model(copula=None, **options):
    copula = copula or tw.TWCC.from_rho((9.18, -1.17, -0.09), signs=(1, -1, 1), phases=(0.3, -2.0))
    marginals = [tw.VonMises(1.93, 27.6), tw.WrappedCauchy(-3.0, 0.4), tw.Weibull(1.5, 2.1)]
    return tw.TWCM(copula, marginals, **options)


def every_kind():
    plain, two = tw.TWCC.from_phi([0.3, -0.6], 1), [model(), model(tw.TWCC.from_phi([0.2j, 0.1]))]
    x = np.random.default_rng(0).vonmises(0, 2, 50)
    smooth = [tw.fit_marginal(x, f"{kind}_nonparametric").model for kind in ("circular", "linear")]
    others = [tw.Uniform(), tw.Cardioid(1.0, 0.5), tw.KatoJones(1.0, 0.5, 0.6, 0.4)]
    others += [tw.Normal(1.0, 2.0), tw.LogNormal(0.1, 0.7), tw.Gamma(2.0, 3.0)]
    stereographic = tw.StereographicT([1.0, 2.0], [[0.3, 0], [-0.1, 0.2]], 4.5)
    gaussian = model(tw.GaussianCopula([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]))
    return {
        "twcm": model(origin=("zero", "mean", "mean")),
        "independent": tw.TWCC.from_phi([0.0, 0.0]),
        "batch": model(tw.TWCC.from_phi(np.array([[0.1, 0.2], [-0.3, 0.4]]), signs=(1, 1, -1))),
        "mixture": tw.Mixture([0.3, 0.7], two),
        "mnnts": tw.MNNTS(np.arange(12).reshape(2, 3, 2) * np.exp(0.3j) + 1),
        "skewed": model(tw.SineSkewed(plain, [0.2, -0.3, 0.1])),
        "mwcc": tw.TWCM(tw.MWCC([0.1, 1, -0.2, 0.05, 0.1, 0.02, -0.1, 0.2]), others + smooth),
        "ar2": tw.AR2(plain, tw.WrappedCauchy(1.0, 0.5)),
        "hmm": tw.HMM([1.0, 0.0], [[0.9, 0.1], [0.2, 0.8]], two),
        "folded": model(fold="linear"),
        "folded_conditional": model(fold=True).conditional(2, {0: 1.8, 1: 0.4}),
        "two_angles": tw.TWCM(tw.MWCC([1, -0.4], signs=[1, -1], phases=[0.7]), others[1:3]),
        "independent_pair": tw.fit(x.reshape(-1, 2), "uniform", dependence="independent").model,
        "gaussian": gaussian,
        "gaussian_conditional": gaussian.conditional(2, {0: 1.8}),
        "subset": tw.MWCC([1, 0.2, -0.3, 0.1], signs=[1, 1, -1, 1]).conditional(
            (3, 0, 1), {2: 1.0}
        ),
        "own_copula": model(Clayton(1.5, size=3)),
        "stereographic": stereographic,
        "projected": stereographic.conditional(0, {1: 0.4}),
        "kernel": plain.conditional(0, {1: 0.4}),
        "bivariate": model().conditional((2, 0), {1: 0.4}),
        "one_of_a_mixture": tw.Mixture([0.3, 0.7], two).conditional(2, {1: 0.4}),
    }


def score(model):
    rows = np.linspace(0.8, 2.2, 4 * int(np.prod(model.event_shape)))
    points = rows.reshape(4, *(1,) * len(model.batch_shape), *model.event_shape)
    return np.asarray(model.log_prob(points)).ravel()


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def test_every_kind_comes_back_exactly(path):
    kinds = every_kind()
    for original in [*kinds.values(), jax.tree.map(np.float32, kinds["mixture"])]:
        tw.save(original, path)
        json.loads(path.read_text(), parse_constant=pytest.fail)
        assert_same(tw.load(path), original)


@pytest.mark.parametrize(
    "file", sorted(SAMPLES.glob("*/*.json")), ids=lambda f: f"{f.parent.name}-{f.stem}"
)
def test_released_files_still_mean_what_they_did(file):
    """Never regenerate these. Each holds the log-densities that its model had when it was saved."""
    expected = json.loads(file.read_text())["metadata"]["log_prob"]
    np.testing.assert_allclose(score(tw.load(file)), expected, atol=1e-9)


def test_a_batch_keeps_its_failed_fits_but_a_lone_failure_is_refused(path):
    batch = model(tw.TWCC.from_phi(np.zeros((2, 2))))
    batch = jax.tree.map(lambda a: a.at[1].set(np.nan), batch)
    tw.save(batch, path)
    with pytest.raises(ValueError, match="did its fit fail"):
        tw.save(batch[1], path)
    assert_same(tw.load(path), batch)


def test_float64_files_load_in_float32_or_say_why_not(path):
    tw.save(model(), path)
    with jax.enable_x64(False):
        assert tw.load(path).dtype == np.float32
    tw.save(tw.MWCC([1.0, 0.5, -0.25, 0.25 - 1e-10]), path)
    with jax.enable_x64(False):
        np.testing.assert_allclose(tw.MWCC(tw.load(path).a).a, [1, 0.5, -0.25, 0.25], atol=1e-5)
    tw.save(tw.WrappedCauchy(0.0, 1 - 1e-12), path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        tw.load(path)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"version": 2', '"version": 3', "newer .* upgrade"),
        ('"version": 2', '"version": "2"', "damaged"),
        ('"format"', '"form"', "not a saved model"),
        (
            '"concentration": 27.6',
            '"concentration": -1',
            r"marginals.0.concentration must be finite",
        ),
        ('"concentration": 27.6', '"concentration": NaN', "must be finite"),
        ('"concentration": 27.6', '"concentration": [1, 2]', "must have shape"),
        ('"concentration": 27.6', '"concentration": true', "array of numbers"),
        ('"type": "weibull"', '"type": "os.system"', "unknown 'os.system'"),
        ('"type": "weibull"', '"type": "TWCC"', "must not be TWCC"),
        ('"rotated",', '"reflected",', "xi must have shape"),
        ('"hub": 0.0', '"hub": 1.5', "0, 1 or 2"),
        ("[null, null, null]", "[null]", "3 entries"),
    ],
)
def test_damage_is_named(path, old, new, message):
    tw.save(model(), path)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        tw.load(path)


def test_no_field_can_be_lost_or_cut_short_unnoticed(path):
    def without_one(value):
        """Copies of `value`, each with one field dropped or turned into text."""
        keys = (
            range(len(value))
            if isinstance(value, list)
            else value
            if isinstance(value, dict)
            else ()
        )
        for key in list(keys)[:8]:
            for changed in ["?", *without_one(value[key])]:
                yield (
                    {**value, key: changed}
                    if isinstance(value, dict)
                    else [*value[:key], changed, *value[key + 1 :]]
                )
            if isinstance(value, dict):
                yield {k: v for k, v in value.items() if k != key}

    for file in SAMPLES.glob("*/*.json"):
        text = file.read_text()
        document = json.loads(text)
        damaged = [json.dumps(document | {"model": m}) for m in without_one(document["model"])]
        for content in [*damaged, "", text[: len(text) // 2], "[" * 100_000]:
            path.write_text(content)
            with pytest.raises(ValueError, match=r"model\.json is"):
                tw.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    tw.save(tw.Uniform(), path)
    before = path.read_text()
    with pytest.raises(ValueError, match="metadata"):
        tw.save(model(), path, metadata={"a": object()})
    with pytest.raises(ValueError, match=r"save its \.model"):
        tw.save(tw.fit_marginal([0.1, 0.2], "uniform"), path)

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        tw.save(model(), path)
    assert path.read_text() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "content, message",
    [
        (b"[" + b"[]," * 5_000_000 + b"0]", "4 MiB once expanded"),
        (b'{"a":' * 101 + b"0" + b"}" * 101, "100 levels"),
        (("[" * 10**5).encode("utf-16"), "100 levels"),
    ],
    ids=["long", "deep", "deep in UTF-16"],
)
def test_a_small_gzip_past_the_limits_is_refused_in_little_memory(path, content, message):
    path.write_bytes(gzip.compress(content))
    load = tw.load
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"^\S+model\.json is .*{message}$"):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


def test_the_limits_ignore_text_and_hold_for_saving_too(path, monkeypatch):
    batch = tw.VonMises(np.linspace(0, 1, 500), 1.0)
    tw.save(batch, path, metadata={"note": '\\"[{,' * 1000 + "\\", "more": "[" * 200})
    monkeypatch.setattr("twcm_jax._io.saved.limits.MAX_VALUES", 1100)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_same(tw.load(path), batch)
    monkeypatch.setattr("twcm_jax._io.saved.limits.MAX_VALUES", 1000)
    for call in (lambda: tw.load(path), lambda: tw.save(batch, path)):
        with pytest.raises(ValueError, match="limit of 1,000 values"):
            call()
