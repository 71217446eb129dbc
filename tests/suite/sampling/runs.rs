//! The draws do not depend on how a run is cut up: by interruptions, threads or machines.

use std::ops::ControlFlow;

use vmpf::{Engine, EngineOptions, Filter, FitOptions, Method, Model, Posterior, Shard};

use super::{WAVE, auto, options};
use crate::support::{CPU, assert_refused, model, series};

fn small(observation: &str) -> Model {
    let params = "[params]\nm = { value = 0, prior = 'normal(0, 2)' }\nq = { value = 1, range = 'positive', prior = 'half_normal(1)' }";
    model(1, "normal(0.8 * x, q)", observation, params)
}

/// One that climbs first, and one that is tempered from the prior and so noisy that its chains take steps.
fn filters(engine: &Engine) -> [Filter; 2] {
    let counts = series(&[3.0, 0.0, 5.0], 1);
    let noisy = engine
        .filter(&small("student_t(4, m + x, 0.2)"), &series(&WAVE[..4], 1))
        .method(Method::Smc)
        .particles(6);
    [engine.filter(&small("poisson(exp(m + x))"), &counts).method(Method::Lookahead), noisy]
        .map(|filter| filter.build().unwrap())
}

#[track_caller]
fn assert_same(found: &Posterior, expected: &Posterior) {
    assert!(found.draws == expected.draws && found.log_likelihoods == expected.log_likelihoods);
    let figures =
        |own: &Posterior| (own.log_evidence, own.log_evidence_error, own.acceptance, own.evaluations);
    assert_eq!(figures(found), figures(expected));
}

#[test]
fn a_run_that_is_resumed_again_and_again_on_other_threads_gives_the_same_draws() {
    let mut three = EngineOptions::default();
    (three.device, three.threads) = (vmpf::Device::Cpu, Some(3));
    for (first, other) in filters(&CPU).iter().zip(filters(&Engine::with_options(&three).unwrap())) {
        let unbroken = first.sample(&options(Some(60), Some(200))).unwrap();
        let (folder, mut broken) = (tempfile::tempdir().unwrap(), options(Some(20), Some(200)));
        (broken.checkpoint, broken.resume) = (Some(folder.path().join("run")), true);
        let mut breaks = 0;
        while other.sample_with(&broken, |_| ControlFlow::Break(())).unwrap().is_none() {
            breaks += 1;
            assert!(breaks < 1000, "it makes no headway");
        }
        assert!(breaks > 10, "{breaks}");
        broken.draws = Some(60);
        assert_same(&other.sample(&broken).unwrap(), &unbroken);
        assert_same(&first.sample(&broken).unwrap(), &unbroken);
    }
}

#[test]
fn chains_on_several_machines_give_the_draws_of_one() {
    let go_on = |_: &_| ControlFlow::Continue(());
    let travelled =
        |shard: &Shard| serde_json::from_str::<Shard>(&serde_json::to_string(shard).unwrap()).unwrap();
    let mut rounds = Vec::new();
    for (filter, options) in filters(&CPU).iter().zip([options(Some(50), Some(0)), options(None, Some(0))]) {
        let mut shards = Shard::warm_up(filter, &options, go_on).unwrap().unwrap();
        rounds.push(0);
        let posterior = loop {
            if let Some(posterior) = Shard::gather(&mut shards, filter, &options).unwrap() {
                break posterior;
            }
            shards = shards
                .iter()
                .map(|shard| travelled(shard).advance(filter, &options, go_on).unwrap())
                .collect();
            *rounds.last_mut().unwrap() += 1;
        };
        assert_same(&posterior, &filter.sample(&options).unwrap());
        assert_refused(Shard::gather(&mut shards[1..], filter, &options), &["all 4 chains"]);
    }
    assert!(rounds[0] == 1 && rounds[1] > 1, "{rounds:?}");
}

#[test]
fn another_run_s_checkpoint_is_refused() {
    let (model, data, folder) = (small("normal(m + x, 1)"), series(&WAVE, 1), tempfile::tempdir().unwrap());
    let (mut saving, file) = (options(Some(10), Some(0)), folder.path().join("run"));
    (saving.checkpoint, saving.resume) = (Some(file.clone()), true);
    let mut filter = auto(&model, &data).build().unwrap();
    assert_eq!(filter.sample(&saving).unwrap().diagnostics[0].code, "nothing-to-resume");

    let params = "[params]\nm = { value = 0, prior = 'normal(0, 3)' }\nq = { value = 1, range = 'positive', prior = 'half_normal(1)' }";
    let other_prior = crate::support::model(1, "normal(0.8 * x, q)", "normal(m + x, 1)", params);
    for (other, words) in [
        (auto(&other_prior, &data), "prior normal(0,2) then, prior normal(0,3) now"),
        (auto(&model, &data).seed(1), "the setting `seed`"),
        (auto(&model, &series(&WAVE[1..], 1)), "the data"),
    ] {
        assert_refused(other.build().unwrap().sample(&saving), &["cannot resume", words]);
    }
    saving.draws = Some(5);
    assert_refused(filter.sample(&saving), &["10 draws already"]);

    saving.draws = Some(10);
    let (mut fitting, mut bytes) = (FitOptions::default(), std::fs::read(&file).unwrap());
    (fitting.checkpoint, fitting.resume) = (Some(file.clone()), true);
    assert_refused(filter.fit(&fitting), &["the checkpoint of `sample`"]);
    assert_refused(vmpf::Params::from_file(&file), &["the checkpoint of `sample`"]);
    bytes.last_chunk_mut::<80>().unwrap().fill(0);
    std::fs::write(&file, bytes).unwrap();
    assert_refused(filter.sample(&saving), &["damaged"]);

    fitting.resume = false;
    filter.fit(&fitting).unwrap();
    assert_refused(filter.sample(&saving), &["the checkpoint of a fit"]);
}
