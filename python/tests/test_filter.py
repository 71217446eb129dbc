"""The reusable filter, and the stream."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import vmpf
from scipy.optimize import minimize
from scipy.stats import multivariate_normal


def test_scipy_finds_the_maximum(nile, flow):
    f = vmpf.Filter(nile, flow, params={"q": 100, "r": 50})
    assert (f.method, f.names, f.start.tolist()) == ("kalman", ["q", "r"], [100, 50])
    best = minimize(f.loss, f.start, jac=True, bounds=f.bounds)
    assert f.params(best.x) == pytest.approx({"q": 38.09, "r": 122.95}, abs=0.05)
    for point in ([60, 90], {"q": 60, "r": 90}, np.array([60, 0, 90], np.float32)[::2]):
        value, gradient = f.value_and_gradient(point)
        assert [value, *gradient] == pytest.approx([-642.9007, 0.0953, 0.3378], abs=1e-4)
        assert f.log_likelihood(point) == pytest.approx(value, abs=1e-9)


# At so small an r the flow of 1913 is far out, and some runs rightly say so.
@pytest.mark.filterwarnings("ignore:the weights have a heavy tail")
@pytest.mark.parametrize("method", ["mpf", "lookahead"])
def test_the_gradient_with_particles_is_the_score(nile, flow, method):
    f = vmpf.Filter(nile, flow, method=method, particles=512, proposal="guided", fix="r", params={"r": 90})
    slopes = [f.value_and_gradient([60], first_replicate=run)[1][0] for run in range(16)]
    error = np.std(slopes, ddof=1) / 4
    assert 0 < error < 0.02 and np.mean(slopes) == pytest.approx(0.0953, abs=4 * error)


def test_calls_repeat_unless_they_ask_for_other_replicates(nile, flow):
    settings = {"method": "smc", "particles": 512, "seed": 2}
    f, runs = vmpf.Filter(nile, flow, **settings), vmpf.bound(nile, flow, **settings).log_estimates.tolist()
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(lambda run: f.log_likelihood(first_replicate=run), range(8))) == runs
    assert f.log_likelihood() == pickle.loads(pickle.dumps(f)).log_likelihood() == runs[0]


def test_a_cholesky_factor_has_no_elements_for_its_zeros():
    tables = {"state": 1, "initial": "normal(0, 1)", "transition": "normal(0, 1)"}
    tables["observation"] = "mvnormal([0, 0], chol = L)"
    y = np.random.default_rng(0).normal(size=(20, 2))
    f = vmpf.Filter({"model": tables, "params": {"L": {"value": np.eye(2), "range": "cholesky"}}}, y)
    assert f.names == ["L[0][0]", "L[1][0]", "L[1][1]"] and [low > 0 for low, _ in f.bounds] == [True, False, True]
    expected = multivariate_normal(cov=[[4, -2], [-2, 10]]).logpdf(y).sum()
    assert f.log_likelihood([2, -1, 3]) == pytest.approx(expected)


def test_an_undefined_point_is_an_error_or_impossible(nile, flow):
    with pytest.raises(vmpf.ModelError, match="`q` must be positive"):
        vmpf.Filter(nile, flow).log_likelihood([-1, 90])
    f = vmpf.Filter(nile, flow, skip_errors=True, fix="r")
    assert f.log_likelihood([-1]) == f.value_and_gradient({"q": np.nan})[0] == -np.inf
    for point, words in [([1, 2], "2 values"), ({"p": 1}, "no parameter `p`"), ({"r": 5}, "fixed"), ([[1]], "shape")]:
        with pytest.raises(vmpf.Error, match=words):
            f.log_likelihood(point)


def test_each_kind_of_warning_comes_once(nile, flow):
    f = vmpf.Filter(nile, flow, method="iwvi", particles=8)
    with pytest.warns(vmpf.VmpfWarning) as caught:
        f.value_and_gradient(), f.value_and_gradient()
    assert [one.message.code for one in caught] == ["low-ess", "gradient-of-bound"]


def test_a_stream_gives_the_rows_of_a_whole_table(nile, flow):
    flow = flow.astype(float).mask(flow.index.to_series().isin([1871, 1900]), axis=0)
    whole = vmpf.filter(nile, flow, method="smc", particles=2048).rows
    by_value, by_name, by_frame = (vmpf.stream(nile, method="smc", particles=2048) for _ in range(3))
    for rows in (
        [by_value.step(volume, time=year) for year, volume in flow.volume.items()],
        [by_name.step(row) for row in flow.reset_index().itertuples()],
        list(by_frame.follow(flow)),
    ):
        assert [row.x0_mean for row in rows] == whole.x0_mean.tolist()
        assert rows[-1].get("year", rows[-1].get("time")) == 1970


def test_a_stream_reads_names_and_indexes_as_a_whole_frame_does(nile, walk, flow):
    values, ages = flow.volume.to_numpy()[:6], pd.Index([1, 2, 5, 6, 10, 11], name="age")
    dated = pd.DataFrame({"v": values}, index=pd.Timestamp("2024-01-01") + pd.to_timedelta(ages, "D"))
    for model, data, rows, settings in [
        (nile, pd.Series(values), None, {}),
        (walk, pd.Series(values), None, {}),
        (walk, pd.Series(values, name=2020), None, {"columns": "2020"}),
        (walk, pd.Series(values, name="a;b"), None, {}),
        (walk, pd.Series(values, ages), None, {}),
        (walk, pd.DataFrame({"v": values, "w": 1.5}, ages), None, {"columns": "v"}),
        (walk, dated, dated.itertuples(), {}),
        (walk, dated, iter(dated.to_records()), {}),
    ]:
        states = list(vmpf.stream(model, method="kalman", **settings).follow(data if rows is None else rows))
        assert len(states) == 6
        assert states[-1].log_likelihood == pytest.approx(vmpf.bound(model, data, method="kalman", **settings).bound)


def test_a_stream_answers_before_the_next_row_comes(nile):
    def rows():
        yield 1120
        raise AssertionError("read ahead")

    assert next(vmpf.stream(nile, method="kalman").follow(rows())).x0_mean == pytest.approx(1114.5198, abs=1e-3)


def test_a_stream_has_a_pipe_s_rules(nile, walk):
    gappy = pd.read_csv("tests/cases/time/skipped_years.csv")
    rows = list(vmpf.stream(nile, method="kalman", step=1).follow(gappy.to_dict("records")))
    assert [row.year for row in rows] == list(range(1871, 1971))
    assert rows[-1].log_likelihood == pytest.approx(-443.9343, abs=1e-4)

    stream = vmpf.stream(walk, method="kalman")
    uneven = pd.read_csv("tests/cases/time/three_a_year.csv").to_numpy()
    last = [stream.step(y, time=pd.Timestamp("2024-01-01") + pd.Timedelta(days=t - 1800)) for t, y in uneven][-1]
    assert last.log_likelihood == pytest.approx(-575.4412, abs=1e-4) and isinstance(last.time, pd.Timestamp)

    changes = vmpf.stream(walk, method="kalman", transform="diff")
    assert changes.step(1000) is None
    assert changes.step(2120).log_likelihood == vmpf.bound(walk, io.StringIO("y\n1120"), method="kalman").bound


def test_a_stream_takes_inputs_and_outlives_a_mistake():
    counts, stream = pd.read_csv("data/counts.csv")[:20], vmpf.stream("models/counts.toml")
    for at, row in counts.iterrows():
        state = stream.step(row.orders, {"promotion": row.promotion} if at % 2 else [row.promotion])
        for wrong in ([1, 2], np.inf, {"order": 1}):
            with pytest.raises(vmpf.DataError):
                stream.step(wrong, [0])
    assert state.x0_mean == vmpf.filter("models/counts.toml", counts, method="mpf").rows.x0_mean.iloc[-1]
    for _ in range(2):
        with pytest.raises(vmpf.DataError, match="`many`"):
            stream.step("many", [0])
