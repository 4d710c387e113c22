"""A Dask frame gives the answer that the same rows give in memory."""

import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import formulaq as fq
from formulaq.quantile.solver import band
from formulaq.rows.partitioned import PartitionedRows
from tests.data import made_up, real

WAGES = "lwage ~ poly(exper, 2) + educ + job + ns(hours, knots=c(1800, 2400))"
TAUS = [0.2, 0.5, 0.9]


@pytest.fixture(scope="module")
def wages():
    data = real("wagepan")
    data["job"] = "job" + data.filter(like="occ").to_numpy().argmax(axis=1).astype(str).astype(
        object
    )
    data["w"] = 1 + data.nr % 5 / 4 * (data.index > 20) - (data.index < 9)
    return data.assign(educ=data.educ.mask(data.index % 97 == 0))


def split(data, how):
    if how == "sorted":  # each partition lacks most levels
        return dd.from_pandas(data.sort_values("job"), npartitions=7, sort=False)
    if how == "uneven":
        parts = [data[:0], data[:1], data[1:3000], data[:0], data[3000:]]
        return dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0])
    return dd.from_pandas(data, npartitions=how)


each_split = pytest.mark.parametrize("how", [1, 11, "sorted", "uneven"])


@each_split
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"cov_type": "kernel", "weights": "w"},
        {"cov_type": "hks"},
        {"cluster": "nr"},
        {"cov_type": "robust"},
        {"cov_type": "robust", "weights": "w", "cluster": "nr"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_a_regression_equals_the_one_in_memory(wages, how, keywords):
    fits, expected = (
        fq.quantreg(WAGES, data, TAUS, **keywords) for data in (split(wages, how), wages)
    )
    assert fits.nobs == expected.nobs
    assert_allclose(fits.objective, expected.objective, rtol=1e-11)
    assert_frame_equal(fits.params, expected.params, rtol=1e-8)
    assert_frame_equal(fits.cov_params(), expected.cov_params(), rtol=1e-6, atol=1e-12)
    assert_frame_equal(fits.conf_int(), expected.conf_int(), rtol=1e-6)


@each_split
@pytest.mark.parametrize("method", ["huber", "t", "tyler"])
def test_a_covariance_equals_the_one_in_memory(wages, how, method):
    formula = "~ lwage + log(hours) + center(exper) + educ"
    result, expected = (
        fq.robust_cov(d, formula, method=method, weights="w") for d in (split(wages, how), wages)
    )
    assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-5, atol=1e-7)


def test_what_has_a_value_for_each_row_is_lazy(wages):
    parts = split(wages, 5)
    fits, expected = (fq.quantreg(WAGES, data, TAUS) for data in (parts, wages))
    assert isinstance(fits.resid, dd.DataFrame) and isinstance(fits[0.5].fittedvalues, dd.Series)
    assert_frame_equal(fits.resid.compute(), expected.resid, atol=1e-9)
    assert_frame_equal(expected.predict(parts).compute(), expected.predict(wages))
    assert_allclose(fits.with_cov(cluster="nr").bse, expected.with_cov(cluster="nr").bse, rtol=1e-6)
    assert pickle.loads(pickle.dumps(fits)).summary().as_text() == expected.summary().as_text()
    columns = ["lwage", "hours", "job"]
    cov, in_memory = fq.robust_cov(parts[columns]), fq.robust_cov(wages[columns])
    assert cov.outliers().compute().equals(in_memory.outliers())
    assert_allclose(cov.robust_weights.compute(), in_memory.robust_weights, rtol=1e-6)
    assert cov.notes == in_memory.notes
    small = "lwage ~ poly(exper, 2) + educ"
    tests = [
        fq.anova(fq.quantreg(small, d, TAUS), big) for d, big in ((parts, fits), (wages, expected))
    ]
    assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ bs(x, df=5)", {}, "explicit knots"),
        ("y ~ I(x - mean(x))", {}, "statistic first"),
        ("y ~ I(x / x.std())", {}, "statistic first"),
        ("y ~ x.shift(1)", {}, "depends on other rows"),
        ("y ~ x.rank()", {}, "depends on other rows"),
        ("y ~ x | firm", {}, "Fixed effects"),
        ("y ~ xx", {}, "Did you mean 'x'"),
        ("y ~ log(xx)", {}, "Did you mean 'x'"),
        ("y ~ x", {"weights": np.ones(400)}, "name of one of its columns"),
        ("y ~ x", {"method": "interior-point"}, "interior-point"),
        *(("y ~ x", {"cov_type": kind}, kind) for kind in ("bootstrap", "hac", "rank")),
    ],
)
def test_what_cannot_be_done_in_pieces_is_refused_by_name(frame, formula, keywords, message):
    with pytest.raises(fq.FormulaqError, match=message):
        fq.quantreg(formula, split(frame, 3), **keywords)


def test_mm_and_plots_of_the_data_are_refused(frame):
    with pytest.raises(fq.ArgumentError, match="'mm'"):
        fq.robust_cov(split(frame, 3), method="mm")
    with pytest.raises(fq.UnavailableError, match="Dask"):
        fq.quantreg("y ~ x", split(frame, 3)).plot_fit()


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
@pytest.mark.parametrize("response", ["smooth", "mostly zero", "ratings", "zero in one group"])
def test_few_passes_are_shared_and_few_rows_travel(response, monkeypatch):
    data, stream = made_up(300_000), np.random.default_rng(1)
    zero = {"mostly zero": stream.random(300_000) < 0.7, "zero in one group": data.g != "c"}
    data["y"] = (
        stream.integers(1, 8, 300_000)
        if response == "ratings"
        else data.y.mask(zero.get(response, data.x < 0), 0)
    )
    formula = "y ~ g" if response == "zero in one group" else "y ~ x + z + g"
    passes, fetched, execute, join = [], [], PartitionedRows.execute, band.join
    monkeypatch.setattr(PartitionedRows, "execute", lambda *a: passes.append(1) or execute(*a))
    monkeypatch.setattr(
        band, "join", lambda parts: fetched.append(sum(len(p.y) for p in parts)) or join(parts)
    )
    fits = fq.quantreg(formula, split(data, 4), TAUS)
    assert max(fetched) < 30_000
    assert 1 + len(passes) <= (8 if response == "smooth" else 12)
    assert_allclose(fits.objective, fq.quantreg(formula, data, TAUS).objective, rtol=1e-11)


def test_progress_can_be_shown(frame, capsys):
    fq.quantreg("y ~ x", split(frame, 3), progress=True)
    assert "reading" in capsys.readouterr().err


def test_on_a_cluster_that_loses_a_worker_mid_fit(tmp_path):
    data = made_up(60_000)
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=5000)
    expected, client_pid = fq.quantreg("y ~ x + z + g", data, TAUS), os.getpid()
    log, died = tmp_path / "reads", tmp_path / "died"

    def fragile(part, after):
        if len(part) > 10 and os.getpid() != client_pid:
            with log.open("a") as file:
                file.write(".")
            if log.stat().st_size > after and not died.exists():
                died.touch()
                os._exit(1)
        return part

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster,
        Client(cluster),
    ):
        parts = dd.read_parquet(tmp_path / "rows.parquet", split_row_groups=True)
        for after in (np.inf, 40):
            log.write_text("")
            fits = fq.quantreg(
                "y ~ x + z + g", parts.map_partitions(fragile, after), TAUS, progress=True
            )
            assert_frame_equal(fits.tidy(), expected.tidy(), rtol=1e-8)
            assert died.exists() == (after == 40) and log.stat().st_size > 40
        assert_allclose(fq.robust_cov(parts).cov, fq.robust_cov(data).cov, rtol=1e-6)
        with pytest.raises(fq.FormulaError, match="explicit knots"):
            fq.quantreg("y ~ bs(x, df=5)", parts, progress=True)


def test_a_frame_that_changes_between_readings_is_refused(frame):
    shuffled = split(frame, 3).map_partitions(lambda part: part.sample(frac=1), meta=frame)
    with pytest.raises(fq.DataError, match="read again"):
        fq.quantreg("y ~ x", shuffled)
    assert_allclose(
        fq.robust_cov(shuffled, "~ x + y").cov, fq.robust_cov(frame, "~ x + y").cov, rtol=1e-6
    )


def test_the_callers_knots_reach_every_partition(frame):
    knots = [2.5]  # noqa: F841
    fit = fq.quantreg("y ~ bs(x, knots=knots)", split(frame, "uneven"))
    expected = fq.quantreg("y ~ bs(x, knots=knots)", frame)
    assert_allclose(fit.params, expected.params)


def test_categories_that_differ_between_partitions_are_sorted(frame):
    pieces = [frame[frame.g == "c"], frame[frame.g != "c"]]
    pieces = [piece.assign(g=piece.g.astype("category")) for piece in pieces]
    parts = dd.from_map(lambda piece: piece, pieces, meta=pieces[0][:0], enforce_metadata=False)
    renamed = parts.map_partitions(
        lambda piece: piece.assign(g=piece.g.cat.rename_categories({"c": "A"})),
        enforce_metadata=False,
    )
    assert fq.quantreg("y ~ g", renamed).params.index.tolist() == ["Intercept", "g[T.a]", "g[T.b]"]


def test_a_cluster_is_the_same_where_a_gap_made_its_labels_floats(frame):
    pieces = [frame[:200], frame[200:].assign(firm=lambda d: d.firm.mask(d.index == 200))]
    parts = dd.from_map(lambda piece: piece, pieces, meta=frame[:0], enforce_metadata=False)
    expected = fq.quantreg("y ~ x", pd.concat(pieces), cluster="firm")
    assert_allclose(fq.quantreg("y ~ x", parts, cluster="firm").bse, expected.bse, rtol=1e-9)
