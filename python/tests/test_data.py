"""Data of each kind, under a file's rules, and tables back in that kind."""

import io
import pickle
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import vmpf

CASES = "tests/cases"
EXACT = pytest.approx(-638.8124, abs=1e-4)


def exact(model, data, **settings):
    return vmpf.bound(model, data, method="kalman", **settings).log_likelihood


KINDS = {
    "open file": lambda flow: io.StringIO(flow.to_csv()),
    "list": lambda flow: flow.volume.tolist(),
    "int16": lambda flow: flow.volume.to_numpy(np.int16),
    "big-endian float32": lambda flow: flow.to_numpy(">f4"),
    "long double": lambda flow: flow.to_numpy(np.longdouble),
    "strided": lambda flow: np.asfortranarray(np.repeat(flow.to_numpy()[::-1], 2, axis=0))[::-2],
    "structured": lambda flow: flow.to_records(),
    "dict": lambda flow: {"year": range(1871, 1971), "volume": flow.volume.tolist()},
    "series": lambda flow: flow.volume,
    "unnamed series": lambda flow: pd.Series(flow.volume.to_numpy()),
    "numbered columns": lambda flow: pd.DataFrame(flow.to_numpy(), index=flow.index),
    "nullable": lambda flow: flow.astype("Int64"),
    "arrow-backed": lambda flow: flow.astype("double[pyarrow]"),
    "categorical": lambda flow: flow.astype("category"),
    "text": lambda flow: flow.astype(str),
    "two levels of names": lambda flow: pd.concat({"Aswan": flow.assign(rain=0.5)}, axis=1),
    "shuffled": lambda flow: flow.reset_index().sample(frac=1, random_state=0),
    "newest first": lambda flow: flow[::-1],
    "polars": lambda flow: pl.from_pandas(flow.reset_index()),
    "lazy": lambda flow: pl.from_pandas(flow).lazy(),
    "polars series": lambda flow: pl.Series(flow.volume.to_numpy()),
    "arrow": lambda flow: pa.table(flow.reset_index()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_holds_the_nile(nile, flow, kind):
    assert exact(nile, KINDS[kind](flow)) == EXACT
    assert len(vmpf.filter(nile, KINDS[kind](flow), method="kalman", forecast=2).rows) == 102


def test_each_way_to_miss_a_value_is_a_file_s(nile, flow):
    values = [None if at in (0, 7, 99) else value for at, value in enumerate(flow.volume.tolist())]
    expected = exact(nile, io.StringIO("volume\n" + "".join(f"{value or 'NA'}\n" for value in values)))
    assert expected > -630
    masked = np.ma.array(flow.volume, mask=[value is None for value in values])
    series = [pd.Series(values, dtype=dtype) for dtype in (float, object, "Int64", "Float32", "int64[pyarrow]")]
    others = [
        [masked[:, None]],
        list(masked[:, None]),
        pl.Series(values),
        pl.Series(values, dtype=pl.Float64),
        {"volume": masked},
        series[2].to_numpy(object),
    ]
    for data in [values, masked, *series, *others]:
        assert exact(nile, data) == expected


INDEXES = {
    "days": pd.date_range("2024-01-01", periods=12),
    "month ends": pd.date_range("2023-01-31", periods=12, freq="ME", name="month"),
    "business days": pd.bdate_range("2024-01-01", periods=12),
    "milliseconds": pd.date_range("2024-01-01", periods=12, freq="250ms"),
    "hours over a change of clocks": pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Berlin"),
    "days up to a change of clocks": pd.date_range("2024-03-01", periods=12, tz="America/New_York"),
    "days over a change of clocks": pd.date_range("2024-03-27 09:00", periods=12, tz="Europe/Berlin"),
    "years": pd.period_range("1990", periods=12, freq="Y"),
    "quarters": pd.period_range("2020Q2", periods=12, freq="Q"),
    "fiscal quarters": pd.period_range("2020Q2", periods=12, freq="Q-MAR"),
    "months": pd.period_range("2020-05", periods=12, freq="M", name="when"),
    "weeks": pd.period_range("2020-05-04", periods=12, freq="W"),
    "hours": pd.period_range("2020-05-04", periods=12, freq="h"),
    "durations": pd.timedelta_range("1h", periods=12, freq="6h"),
    "numbers": pd.Index(np.arange(12) * 0.25 + 3, name="age"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_forecast_goes_on_in_the_index_s_own_type(nile, flow, kind):
    index = INDEXES[kind]
    rows = vmpf.filter(nile, flow[:10].set_axis(index[:10]), forecast=2, method="kalman").rows
    assert rows.index.equals(index) and (rows.index.dtype, rows.index.name) == (index.dtype, index.name)


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ms"), pl.Datetime("ns", "Asia/Kolkata")])
def test_polars_gets_its_own_times_back(nile, flow, dtype):
    days = pl.date_range(date(2024, 2, 20), date(2024, 3, 2), eager=True).cast(dtype).alias("day")
    rows = vmpf.filter(nile, pl.DataFrame([days[:10], pl.Series("volume", flow.volume[:10])]), forecast=2).rows
    assert rows["day"].equals(days, check_dtypes=True) and rows["ess"].null_count() == 2


def test_flags_and_durations_beside_numbers_are_not_observed(walk, flow):
    frame = flow.reset_index(drop=True)
    assert exact(walk, frame.assign(is_high=frame.volume > 900)) == EXACT
    assert exact(walk, frame.assign(elapsed=pd.to_timedelta(frame.index, "D"))) == EXACT
    flags = frame.volume > 900
    assert exact(walk, flags) == exact(walk, frame.assign(up=flags), columns="up") == exact(walk, flags.astype(int))


def test_times_give_the_steps_their_lengths(walk):
    frame = pd.read_csv(f"{CASES}/time/three_a_year.csv")
    years = frame.iloc[:, 0].to_numpy()
    days = (years - years[0]) * timedelta(days=1)
    for index in (pd.Index(years, name="age"), pd.to_timedelta(days), pd.Timestamp("2024-01-01", tz="UTC") + days):
        assert exact(walk, pd.Series(frame.iloc[:, 1].to_numpy(), index)) == pytest.approx(-575.4412, abs=1e-4)


def test_a_gap_is_warned_of_and_filled_by_a_step(nile):
    frame = pd.read_csv(f"{CASES}/time/skipped_years.csv", index_col=0)
    with pytest.warns(vmpf.VmpfWarning, match="`step") as caught:
        vmpf.bound(nile, frame)
    assert [(one.message.code, one.filename) for one in caught] == [("time-gap", __file__)]
    assert exact(nile, frame, step=1) == pytest.approx(-443.9343, abs=1e-4)
    for unit in (timedelta(days=1), pd.Timedelta("90min")):
        dated = frame.set_axis(pd.Timestamp("2024-01-01") + (frame.index - 1871) * pd.Timedelta(unit))
        assert exact(nile, dated, step=unit) == pytest.approx(-443.9343, abs=1e-4)


def test_sequences_come_from_a_column_an_index_or_an_axis(nile, flow):
    panel = pd.read_csv(f"{CASES}/time/panel.csv")
    with pytest.warns(vmpf.VmpfWarning, match="site"):
        vmpf.bound(nile, panel)
    indexed = panel.set_index(["site", "year"])
    cube = indexed.sort_index().to_numpy().reshape(3, -1, 1)
    for data in (panel, indexed, panel.astype({"site": "category"}), pl.from_pandas(panel)):
        assert exact(nile, data, sequence="site") == pytest.approx(-574.2431, abs=1e-4)
    assert exact(nile, cube) == pytest.approx(-574.2431, abs=1e-4)
    assert vmpf.filter(nile, indexed, sequence="site").rows.index.sort_values().equals(indexed.index.sort_values())
    for names in (["007", "7"], [2**60, 2**60 + 1]):
        rows = vmpf.filter(nile, flow.assign(site=np.repeat(names, 50)), sequence="site").rows
        assert rows.sequence.unique().tolist() == names


def test_columns_are_chosen_by_name_or_number(walk, flow):
    frame = pd.DataFrame({0: flow.volume[::-1].to_numpy(), 1: flow.volume.to_numpy()})
    assert exact(walk, frame, columns=1) == EXACT
    assert exact(walk, frame, exclude=[0]) == EXACT


def test_censored_cells_and_blank_inputs_are_a_file_s():
    model, file = f"{CASES}/observations/censored.toml", f"{CASES}/observations/censored.csv"
    assert vmpf.bound(model, pd.read_csv(file)).log_likelihood == vmpf.bound(model, file).log_likelihood
    accuracy = pl.read_csv(f"{CASES}/files/accuracy.csv")
    assert exact(f"{CASES}/files/accuracy.toml", accuracy) == pytest.approx(-89.6254, abs=1e-4)


def test_covariates_come_as_a_frame_and_a_model_s_files_travel_with_it(tmp_path):
    text = """
        [model]
        state = 1
        initial = "normal(0, 1)"
        transition = "normal(x, 1)"
        observation = "normal(gain * heat, 1)"
        [params]
        gain = { file = "gain.csv" }
        [covariates]
        file = "heat.csv"
    """
    heat = pd.DataFrame({"heat": [0.0, 8]}, pd.to_datetime(["2024-01-01", "2024-01-09"]))
    y = pd.Series([4.5, 6, 7], pd.date_range("2024-01-03", periods=3))
    files = {"model.toml": text, "gain.csv": "2", "heat.csv": heat.to_csv(index_label="day")}
    for name, contents in files.items():
        (tmp_path / name).write_text(contents)
    models = [vmpf.Model.from_file(tmp_path / "model.toml", covariates=table) for table in (None, heat / 2)]
    pickled = pickle.dumps(models)
    for name in files:
        (tmp_path / name).unlink()
    for model, mean in zip(pickle.loads(pickled), ([4, 6, 8], [2, 3, 4]), strict=True):
        assert exact(model, y) == pytest.approx(-0.5 * (((y - mean) ** 2).sum() + 3 * np.log(2 * np.pi)))
    assert vmpf.simulate(models[1], y).rows.index.equals(y.index)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pd.DataFrame({"volume": [1, np.inf]}), "`data` row 2, column `volume`"),
        (pd.DataFrame({"volume": [1, "two"]}), "`data` row 2, column `volume`: `two`"),
        (pl.DataFrame({"volumes": [1, 2]}), "no column `volume`"),
        (pd.DataFrame([[1, 2]], columns=["volume", "volume"]), "both called"),
        (pd.DataFrame({"volume": []}), "empty"),
        (np.zeros(0), "empty"),
        (np.array([1j]), "real numbers"),
        ([[1, 2], [3]], "differ in length"),
        ({"year": [1, 2], "volume": [1]}, "differ in length"),
    ],
)
def test_bad_data_are_refused_with_their_place(nile, data, words):
    with pytest.raises(vmpf.DataError, match=words):
        vmpf.bound(nile, data)
