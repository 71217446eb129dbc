//! Models that are simulated, against exact sums over their states, closed forms and the Kalman filter.

mod exact;
mod faults;
mod published;

use vmpf::{Data, Device, Engine, EngineOptions, FilterBuilder, Gradient, Method, Model, Precision};
use vmpf::{RowReader, SimulateOptions, StateOptions};

use crate::support::*;

#[track_caller]
fn parsed(text: &str) -> Model {
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn smc(engine: &Engine, model: &Model, data: &Data, particles: usize) -> FilterBuilder {
    engine.filter(model, data).method(Method::Smc).particles(particles)
}

fn table(model: &Model, text: &str) -> Data {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    model.read_data(&file).unwrap()
}

/// The chance that all coordinates are under their limits is the likelihood of a row of ones.
#[test]
fn each_distribution_has_its_distribution_function_and_equal_formulas_are_independent() {
    let root = std::f64::consts::SQRT_2;
    let cases = [
        ("normal(1, 2)", 2.0, 0.5 * libm::erfc(-0.5 / root)),
        ("normal(1, 2)", 1.0, 0.5),
        ("uniform(2, 6)", 3.0, 0.25),
        ("gamma(2, 4)", 0.25, 1.0 - 2.0 / 1f64.exp()),
        ("gamma(0.5, 0.5)", 1.0, libm::erf(1.0 / root)),
        ("exponential(3)", 0.2, 1.0 - (-0.6f64).exp()),
        ("lognormal(1, 0.5)", 1.5f64.exp(), 0.5 * libm::erfc(-1.0 / root)),
        ("beta(2, 3)", 0.5, 11.0 / 16.0),
        ("student_t(1, 3, 2)", 5.0, 0.75),
        ("student_t(2, 0, 1)", -2.0, 0.5 - 1.0 / 6f64.sqrt()),
        ("poisson(2)", 1.0, 3.0 / 2f64.exp()),
        ("negative_binomial(2, 2)", 1.0, 0.5),
        ("binomial(4, 0.5)", 1.0, 5.0 / 16.0),
        ("bernoulli(logit = 1)", 0.0, 1.0 / (1.0 + 1f64.exp())),
        ("categorical([0.2, 0, 0.5, 0.3])", 1.0, 0.2),
        ("categorical([0.2, 0, 0.5, 0.3])", 2.0, 0.7),
    ];
    let (d, names) = (cases.len(), (0..cases.len()).map(|k| format!("d{k}")).collect::<Vec<_>>());
    let draws: Vec<String> =
        names.iter().zip(&cases).map(|(name, case)| format!("{name} = '{}'", case.0)).collect();
    let model = parsed(&format!(
        "[model]\nstate = {d}\norigin = 0\ntransition = '[{}]'\nobservation = 'bernoulli(x <= c)'\n\
         [params]\nc = {{ value = 1e30, shape = {d} }}\n[draws]\n{}",
        names.join(", "),
        draws.join("\n")
    ));
    let chosen: Vec<Vec<usize>> = (0..d).map(|k| vec![k]).chain([vec![0, 1], vec![14, 15]]).collect();
    for engine in engines() {
        let mut filter = smc(engine, &model, &series(&vec![1.0; d], d), 1 << 15).build().unwrap();
        let set = |coordinates: &Vec<usize>| {
            let (mut params, mut limits) = (filter.params().clone(), vec![1e30; d]);
            coordinates.iter().for_each(|&k| limits[k] = cases[k].1);
            params.set("c", limits).unwrap();
            params
        };
        let sets: Vec<_> = chosen.iter().map(set).collect();
        for (coordinates, estimate) in chosen.iter().zip(filter.bound_each(&sets, 1).unwrap()) {
            let (found, chance) =
                (estimate.bound.exp(), coordinates.iter().map(|&k| cases[k].2).product::<f64>());
            let error = (chance * (1.0 - chance) / 32768.0).sqrt();
            assert!(
                (found - chance).abs() < ERRORS * error,
                "{coordinates:?} on {}: {found}, not {chance}",
                estimate.device
            );
        }
    }
}

const CLOCK: &str = "
    [model]
    state = ['elapsed', 'since', 'area', 'latest', 'row']
    origin = '[0, 0, 0, 0, time]'
    substeps = 50
    reset = ['since']
    observation = 'normal(area, 1)'
    START
    [model.transition]
    area = 'area + time * dt'
    elapsed = 'elapsed + dt'
    since = 'since + dt'
    latest = 'time'
    row = 'where(t == 0, row, t)'
";

#[test]
fn substeps_see_their_own_length_and_time_from_the_start_on() {
    let numbers = "time,y\n3,0\n4,0\n6.5,0\n";
    let dates = "date,y\n03.03.2024,0\n04.03.2024,0\n16.03.2024,0\n";
    for (start, text, times) in [
        ("", numbers, [2.0, 3.0, 4.0, 6.5]),
        ("start = -1", numbers, [-1.0, 3.0, 4.0, 6.5]),
        ("start = 3", numbers, [3.0, 3.0, 4.0, 6.5]),
        ("start = 2024-02-28", dates, [-4.0, 0.0, 1.0, 13.0]),
        ("start = '01.03.2024'", dates, [-2.0, 0.0, 1.0, 13.0]),
        ("start = -2", "y\n0\n0\n0\n", [-2.0, 0.0, 1.0, 2.0]),
    ] {
        let (model, mut area, mut expected) = (parsed(&CLOCK.replace("START", start)), 0.0, Vec::new());
        for (row, pair) in times.windows(2).enumerate() {
            let (length, latest) = (pair[1] - pair[0], pair[1] - (pair[1] - pair[0]) / 50.0);
            area += length * (pair[0] + latest) / 2.0;
            expected.extend([
                pair[1] - times[0],
                length,
                area,
                latest,
                if row == 0 { times[0] } else { row as f64 },
            ]);
        }
        let mut options = SimulateOptions::default();
        (options.steps, options.like) = (3, Some(table(&model, text)));
        assert_close(start, &model.simulate(&options).unwrap().states, &expected, 1e-12);
        for engine in engines() {
            let rows = smc(engine, &model, &table(&model, text), 4)
                .build()
                .unwrap()
                .states(&StateOptions::default());
            let rows = rows.unwrap().rows;
            let means: Vec<f64> = rows.iter().flat_map(|row| &row.state).map(|state| state.mean).collect();
            assert_close(start, &means, &expected, 1e-5);
        }
        let mut stream = CPU.stream(&model, 1).particles(4).build().unwrap();
        let rows =
            RowReader::new(text.as_bytes(), "pipe", &model.data_options()).unwrap().map(Result::unwrap);
        let states = rows.flat_map(|row| stream.step(&row.observed, &row.inputs).unwrap().state);
        // A pipe's first date does not yet tell the day from the month.
        if !start.contains('\'') && text != dates {
            assert_close(start, &states.map(|state| state.mean).collect::<Vec<_>>(), &expected, 1e-5);
        }
    }
    let late = parsed(&CLOCK.replace("START", "start = 3.5"));
    assert_refused(
        smc(&CPU, &late, &table(&late, numbers), 4).build(),
        &["`start`, 3.5, is after the first row"],
    );
}

#[test]
fn replicates_repeat_whatever_the_batch_the_shard_and_the_threads() {
    let (model, data) = gallery("flu");
    let threads = |count| {
        let mut options = EngineOptions::default();
        (options.device, options.threads) = (Device::Cpu, Some(count));
        Engine::with_options(&options).unwrap()
    };
    for (engine, other, particles) in [(&threads(1), &threads(3), 1500), (&CPU, &CPU, 100), (&GPU, &GPU, 100)]
    {
        let filter = |engine| smc(engine, &model, &data, particles).ess_threshold(0.5).seed(5);
        let (all, shard) =
            (run(filter(engine), 4).log_estimates, run(filter(other).first_replicate(3), 1).log_estimates);
        assert!(all[3] == shard[0] && all[2] != all[3], "{all:?} and {shard:?}");
    }
}

#[test]
fn a_thousand_substeps_take_the_memory_of_two() {
    let memory = |substeps: usize| {
        let model = parsed(&CLOCK.replace("50", &substeps.to_string()).replace("START", ""));
        let mut filter = smc(&CPU, &model, &series(&[0.0; 3], 1), 2048).build().unwrap();
        filter.bound(1).unwrap();
        filter.memory_bytes()
    };
    assert_eq!(memory(1000), memory(2));
}

/// With no resampling and no discrete draw, log p̂ is a smooth function of the parameters.
#[test]
fn the_gradient_through_blocks_of_substeps_is_that_of_the_estimate_itself() {
    let model = parsed(
        "[model]
        state = ['prey', 'hunters', 'caught']
        origin = '[size * exp(wobble), 1, 0]'
        substeps = 70
        reset = ['caught']
        observation = 'normal([caught, hunters], r)'
        [model.transition]
        prey = 'prey * exp(growth * (1 + sin(time * speed)) * dt + shocks[0]) - catch'
        hunters = 'hunters + 0.5 * catch - fall * hunters * dt + shocks[1]'
        caught = 'caught + catch'
        [let]
        catch = '(1 - exp(-0.4 * hunters * dt)) * prey'
        [draws]
        wobble = 'uniform(0, q)'
        shocks = 'normal(A @ [prey, hunters] * dt, q * sqrt(dt))'
        [params]
        size = 2
        growth = 0.3
        speed = 1.5
        fall = 0.4
        q = 0.1
        r = 0.5
        A = [[0.01, -0.02], [0.03, 0]]",
    );
    let data = Data::from_sequences(&[&[0.9, 1.1, GAP, 1.2, 0.7, 0.9], &[0.6, 0.8]], 2).unwrap();
    let filter =
        |engine: &Engine| smc(engine, &model, &data, 600).ess_threshold(0.0).gradient(Gradient::Path);
    let mut exact =
        smc(&CPU, &model, &data, 600).ess_threshold(0.0).precision(Precision::F64).build().unwrap();
    let (params, mut expected) = (exact.params().clone(), Vec::new());
    for (param, at) in
        params.iter().flat_map(|param| (0..param.values().len().min(2)).map(move |at| (param, at)))
    {
        let sets = [1e-6, -1e-6].map(|step| {
            let (mut moved, mut values) = (params.clone(), param.values().to_vec());
            values[at] += step;
            moved.set(param.name(), vmpf::Value::array(param.shape(), values).unwrap()).unwrap();
            moved
        });
        let sides = exact.bound_each(&sets, 1).unwrap();
        expected.push((sides[0].bound - sides[1].bound) / 2e-6);
    }
    assert_close("f64", &gradient_of(&run(filter(&CPU).precision(Precision::F64), 1))[..8], &expected, 1e-6);
    for engine in engines() {
        let mut other = params.clone();
        other.set("speed", 0.2).unwrap();
        let estimates = filter(engine).build().unwrap().bound_each(&[other, params.clone()], 1).unwrap();
        assert_close(&estimates[1].device, &gradient_of(&estimates[1])[..8], &expected, 2e-3);
    }
}
