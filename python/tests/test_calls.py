"""Each call against exact values, and against the command's JSON."""

import numpy as np
import pandas as pd
import pytest
import vmpf

NILE = "models/nile.toml data/nile.csv"
CASES = "tests/cases"


def records(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def test_the_nile_has_its_exact_likelihood_maximum_and_states(nile, flow):
    assert vmpf.bound(nile, flow).log_likelihood == pytest.approx(-638.8124, abs=2e-3)
    score = vmpf.bound(nile, flow, params={"q": 60, "r": 90}, method="kalman", gradient=True)
    assert score.log_likelihood == pytest.approx(-642.9007, abs=1e-4)
    assert score.gradient == pytest.approx({"q": 0.0953, "r": 0.3378}, abs=1e-4)
    fit = vmpf.fit(nile, flow, params={"q": 10})
    assert fit.params == pytest.approx({"q": 38.09, "r": 122.95}, abs=0.02)
    assert fit.standard_errors == pytest.approx({"q": 16.7, "r": 12.8}, abs=0.06)
    rows = vmpf.filter(nile, flow, method="kalman", smooth=True).rows
    assert (rows.x0_smooth_mean[1871], rows.x0_mean[1970]) == pytest.approx((1110.600, 798.370), abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("-n 64 --seed 3 --first-replicate 5", {"particles": 64, "seed": 3, "first_replicate": 5}),
        ("--gradient --fix r -n 32", {"gradient": True, "fix": "r", "particles": 32.0}),
        ("--method smc -n 64 --device gpu", {"method": "smc", "particles": np.int64(64), "device": "gpu"}),
        ("--proposal guided --ess-threshold 0.5", {"proposal": "guided", "ess_threshold": 0.5}),
        ("--method smc -n 16 --set r=5", {"method": "smc", "particles": 16, "params": {"r": 5}}),
    ],
)
@pytest.mark.filterwarnings("ignore::vmpf.VmpfWarning")
def test_bound_is_the_command_s(nile, flow, command, numbers, flags, settings):
    expected, estimate = command(f"bound {NILE} {flags}"), vmpf.bound(nile, flow, **settings)
    assert numbers(estimate) == numbers(expected)
    assert all(hasattr(estimate, key) for key in expected) and estimate.device == expected["device"]


@pytest.mark.filterwarnings("ignore::vmpf.VmpfWarning")
def test_fit_is_the_command_s(nile, flow, command, numbers, tmp_path):
    assert numbers(vmpf.fit(nile, flow, profile="q")) == numbers(command(f"fit {NILE} --profile q"))
    trained = vmpf.fit(nile, flow, particles=32, schedule=[(0.01, 5), (0.001, 2)])
    expected = command(f"fit {NILE} -n 32 --schedule 0.01x5,0.001x2 --history", tmp_path / "history.csv")
    assert numbers(trained) == numbers(expected) and trained.standard_errors is None
    history = pd.read_csv(tmp_path / "history.csv")
    pd.testing.assert_frame_equal(trained.history, history, check_exact=True)


@pytest.mark.filterwarnings("ignore::vmpf.VmpfWarning")
def test_a_fit_of_piano_rolls_scores_each_split(command, numbers, tmp_path):
    music = vmpf.gallery()["deep_markov"]
    (tmp_path / "music.json").write_bytes(music.data.getvalue())
    fit = vmpf.fit(music.model, music.data, particles=2, schedule="0.001x1")
    assert numbers(fit) == numbers(
        command("fit models/deep_markov.toml -n 2 --schedule 0.001x1", tmp_path / "music.json")
    )
    assert fit.splits.keys() == {"train", "valid", "test"}


def test_a_value_at_its_boundary_has_no_error():
    fit = vmpf.fit("models/airline.toml", "data/airline.csv")
    assert fit.log_likelihood == pytest.approx(217.4204, abs=1e-3)
    assert fit.at_boundary == ["slope"] and fit.standard_errors["slope"] is None and fit.intervals["slope"] is None


def test_array_parameters_keep_their_shapes(flow):
    tables = {"state": 2, "initial": "normal(0, 1)", "transition": "normal(0, 1)", "observation": "normal(mu, 1)"}
    y = np.random.default_rng(0).normal([3, -2], size=(100, 2))
    fit = vmpf.fit({"model": tables, "params": {"mu": np.zeros(2)}}, y)
    assert fit.params["mu"] == pytest.approx(y.mean(axis=0), abs=1e-3)
    assert fit.standard_errors["mu"] == pytest.approx([0.1, 0.1], abs=1e-3)
    assert fit.intervals["mu"] == pytest.approx(y.mean(axis=0)[:, None] + [-0.196, 0.196], abs=2e-3)


def test_checkpoints_pass_between_python_and_the_command(nile, flow, command, tmp_path):
    saved = tmp_path / "fit.safetensors"
    fit = vmpf.fit(nile, flow, checkpoint=saved)
    assert command(f"bound {NILE} --method kalman --params", saved)["log_likelihood"] == fit.log_likelihood
    assert vmpf.bound(nile, flow, params=saved, method="kalman").log_likelihood == fit.log_likelihood
    assert vmpf.fit(nile, flow, checkpoint=saved, resume=True).params == fit.params
    with pytest.raises(vmpf.CheckpointError):
        vmpf.bound("models/counts.toml", "data/counts.csv", params=saved)


def test_filter_is_the_command_s(nile, flow, command):
    states = vmpf.filter(nile, flow, smooth=True, residuals=True, forecast=3, paths=2, seed=1)
    expected = command(f"filter {NILE} --smooth --residuals --forecast 3 --paths 2 --seed 1")
    for table, rows in [(states.rows, expected["rows"]), (states.paths, expected["paths"])]:
        assert records(table.reset_index()) == [{**row, "year": int(row["year"])} for row in rows]
    assert (states.device, states.mixture) == (expected["device"], expected["mixture"])


def test_a_forecast_s_inputs_are_matched_by_sequence_and_date():
    shops, plan = (pd.read_csv(f"{CASES}/time/{name}.csv") for name in ("shops", "shops_plan"))
    rows = vmpf.filter(f"{CASES}/time/shops.toml", shops, forecast=2, future=plan, method="kalman").rows
    assert rows[rows.sequence == "b"].y0_mean.iloc[-1] == pytest.approx(11.405, abs=1e-3)
    sales, calendar = (
        pd.read_csv(f"{CASES}/time/{name}.csv", index_col=0, parse_dates=True) for name in ("sales", "calendar")
    )
    rows = vmpf.filter(f"{CASES}/time/sales.toml", sales, forecast=4, future=calendar, method="kalman").rows
    assert rows.y0_mean.iloc[-1] == pytest.approx(11.405, abs=1e-3) and rows.index[-1] in calendar.index
    with pytest.raises(vmpf.UsageError, match="`future=`"):
        vmpf.filter(f"{CASES}/time/sales.toml", sales, forecast=4)


def test_sample_is_the_command_s_and_reaches_arviz_and_filter(flow, command, numbers, tmp_path):
    job, file = "models/nile_priors.toml data/nile.csv", tmp_path / "draws.csv"
    posterior = vmpf.sample("models/nile_priors.toml", flow)
    assert numbers(posterior) == numbers(command(f"sample {job} -o", file))
    assert posterior.log_evidence == pytest.approx(-642.286, abs=4 * posterior.log_evidence_error + 0.02)
    pd.testing.assert_frame_equal(posterior.rows, pd.read_csv(file), check_exact=True)
    chain = posterior.to_arviz().posterior["q"].sel(chain=2)
    assert chain.values.tolist() == posterior.rows.q[posterior.rows.chain == 2].tolist()
    states = vmpf.filter("models/nile_priors.toml", flow, draws=posterior, replicates=20, forecast=1)
    expected = command(f"filter {job} --replicates 20 --forecast 1 --draws", file)["rows"]
    assert states.rows.x0_sd.tolist() == [row["x0_sd"] for row in expected]


@pytest.mark.filterwarnings("ignore::vmpf.VmpfWarning")
def test_arviz_gets_arrays_in_their_own_shape():
    tables = {"state": 2, "initial": "normal(0, 1)", "transition": "normal(0, 1)", "observation": "normal(mu, 1)"}
    model = {"model": tables, "params": {"mu": {"value": [0, 0], "prior": "normal(0, 10)"}}}
    posterior = vmpf.sample(model, np.random.default_rng(0).normal([3, -2], size=(30, 2)), chains=2, draws=50)
    draws = posterior.to_arviz().posterior["mu"].values
    assert draws.shape == (2, 50, 2) and draws[..., 1].ravel().tolist() == posterior.rows["mu[1]"].tolist()


def test_simulate_is_the_command_s_and_can_be_read_back(command):
    counts = pd.read_csv("data/counts.csv")
    simulation = vmpf.simulate("models/counts.toml", counts, seed=4, steps=30, params={"effect": 0.1})
    expected = command("simulate models/counts.toml --data data/counts.csv --seed 4 --steps 30 --set effect=0.1")
    assert records(simulation.rows) == expected["rows"] and (simulation.steps, simulation.seed) == (30, 4)
    epidemic = vmpf.simulate("models/flu.toml", steps=14).rows
    assert epidemic.dtype.names == ("step", "S", "I", "B", "in_bed")
    assert vmpf.bound("models/flu.toml", epidemic).steps == 14


def test_the_gallery_and_the_devices_are_the_command_s(command, numbers):
    assert numbers(vmpf.devices()) == numbers(command("devices"))
    flu = vmpf.gallery()["flu"]
    estimate = vmpf.bound(flu.model, flu.data)
    assert estimate.log_likelihood == pytest.approx(-59.735, abs=4 * estimate.standard_error + 0.01)
    assert pd.read_csv(flu.data).equals(pd.read_csv("data/flu.csv"))


def test_each_set_of_a_grid_has_its_own_bound(nile, flow):
    qs, rs, settings = np.array([30.0, 60]), [90, 120, 150], {"particles": 64, "gradient": "score", "replicates": 3}
    with pytest.warns(vmpf.VmpfWarning, match="parameter set"):
        grid = vmpf.bound_each(nile, flow, params={"q": qs[:, None], "r": rs}, **settings)
    assert grid.log_likelihood.shape == (2, 3) and grid.log_estimates.shape == (2, 3, 3)
    one = vmpf.bound(nile, flow, params={"q": 60, "r": 150}, **settings)
    assert (grid.log_likelihood[1, 2], grid.gradient["r"][1, 2]) == (one.log_likelihood, one.gradient["r"])


def test_sets_come_as_arrays_dicts_or_a_frame(nile, flow):
    sets = [{"q": 38.329, "r": 122.878}, {"q": 60, "r": 90}]
    for params in (sets, pd.DataFrame(sets), pd.DataFrame(sets).to_dict("series")):
        values = vmpf.bound_each(nile, flow, params, method="kalman").log_likelihood
        assert values == pytest.approx([-638.8124, -642.9007], abs=1e-4)
    shared = vmpf.bound_each(nile, flow, {"q": [60], "r": 90}, method="kalman")
    assert shared.log_likelihood == pytest.approx([-642.9007], abs=1e-4)
    with pytest.raises(vmpf.UsageError, match=r"`q` has \(2,\), `r` has \(3,\)"):
        vmpf.bound_each(nile, flow, {"q": [1, 2], "r": [1, 2, 3]})
    with pytest.raises(vmpf.ModelError, match="no parameter `qq`"):
        vmpf.bound_each(nile, flow, {"qq": [1, 2]})


def test_as_many_sets_as_a_vector_has_values_are_still_sets():
    model = {
        "model": {"state": 1, "initial": "normal(0, 1)", "transition": "normal(x, 1)", "observation": "normal(x, r)"},
        "params": {"r": [1.0, 1.0]},
    }
    data, sets = [[0.3, 1.2], [-0.5, 0.1]], [{"r": 0.5}, {"r": 2.0}]
    expected = [vmpf.bound(model, data, params=one, method="kalman").bound for one in sets]
    for params in (sets, pd.DataFrame(sets), [{"r": [0.5, 0.5]}, {"r": [2, 2]}]):
        assert vmpf.bound_each(model, data, params, method="kalman").bound.tolist() == expected


def test_a_set_that_fails_is_named_or_skipped(nile, walk, flow):
    for model in (nile, walk):
        with pytest.raises(vmpf.Error, match="^parameter set 1: ") as raised:
            vmpf.bound_each(model, flow, {"q": [38.329, -1, 38.329]}, method="kalman")
        assert raised.value.parameter_set == 1
    each = vmpf.bound_each(walk, flow, {"q": [np.nan, -1, 38.329]}, method="kalman", skip_errors=True)
    assert each.log_likelihood == pytest.approx([np.nan, np.nan, -638.8124], abs=1e-4, nan_ok=True)
    assert [str(error)[:16] for error in each.errors.values()] == ["parameter set 0:", "parameter set 1:"]
