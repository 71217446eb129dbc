//! A replicate's result does not depend on its company: batches, shards, threads and parameter sets.

use vmpf::{Data, Device, Engine, EngineOptions, Gradient, Method, Params};

use crate::support::*;

#[test]
fn shards_merge_into_the_unsharded_answer() {
    let (model, data) = linear("dx4_dy4_sparse");
    for engine in engines() {
        for (particles, counts) in [(16, [1, 299, 2000]), (700, [1, 2, 4])] {
            let shard = |first: usize, count| {
                run(
                    engine.filter(&model, &data).particles(particles).seed(7).first_replicate(first as u64),
                    count,
                )
                .log_estimates
            };
            let joined =
                [shard(0, counts[0]), shard(counts[0], counts[1]), shard(counts[0] + counts[1], counts[2])]
                    .concat();
            assert!(joined == shard(0, counts.iter().sum()), "N = {particles}");
        }
    }
}

#[test]
fn a_split_batch_of_many_sequences_merges_into_one_machine_s_estimates() {
    let (model, whole) = gallery("nile");
    let flow = whole.values(0);
    let data = Data::from_sequences(&[&flow[..7], &flow[7..30], &flow[30..40]], 1).unwrap();
    for engine in engines() {
        let build = || engine.filter(&model, &data).particles(48).gradient(Gradient::Score).build().unwrap();
        let mut filter = build();
        let sets = [20.0, 60.0].map(|q| {
            let mut set = filter.params().clone();
            set.set("q", q).map(|()| set).unwrap()
        });
        let mut shards = filter.split(&sets, 150, 5).unwrap();
        shards.reverse();
        shards.iter_mut().for_each(|shard| build().run_shard(&sets, shard).unwrap());
        let merged = build().merge(&sets, shards).unwrap();
        for (there, here) in
            merged.into_iter().map(Result::unwrap).zip(filter.bound_each(&sets, 150).unwrap())
        {
            assert_eq!(
                (there.log_likelihood, gradient_of(&there)),
                (here.log_likelihood, gradient_of(&here))
            );
            assert_eq!((there.log_estimates, there.warnings), (here.log_estimates, here.warnings));
        }
    }
}

#[test]
fn shards_that_are_not_one_whole_batch_are_refused() {
    let (model, data) = gallery("nile");
    let build = |seed| CPU.filter(&model, &data).particles(2048).seed(seed).build().unwrap();
    let mut filter = build(0);
    let sets = [filter.params().clone()];
    let mut shards = filter.split(&sets, 16, 2).unwrap();
    assert_eq!(shards.len(), 2);
    assert_refused(build(1).run_shard(&sets, &mut shards[0]), &["another model, data, settings"]);
    filter.run_shard(&sets, &mut shards[0]).unwrap();
    for wrong in [shards.clone(), shards[..1].to_vec(), vec![shards[0].clone(); 2]] {
        assert_refused(filter.merge(&sets, wrong), &["needed once, after it has been run"]);
    }
    assert_refused(filter.merge(&sets, Vec::new()), &["no shards"]);
}

#[test]
fn the_same_call_gives_the_same_bytes_with_any_number_of_threads() {
    let (model, data) = linear("dx4_dy4_sparse");
    for (method, particles, replicates) in
        [(Method::Mpf, 1500, 1), (Method::Mpf, 16, 700), (Method::Smc, 70_001, 1)]
    {
        let results = [1, 2, 5].map(|threads| {
            let mut options = EngineOptions::default();
            (options.device, options.threads) = (Device::Cpu, Some(threads));
            let filter = Engine::with_options(&options).unwrap().filter(&model, &data).method(method);
            let mut filter = filter.particles(particles).gradient(Gradient::Biased).build().unwrap();
            [(); 2].map(|()| {
                filter
                    .bound(replicates)
                    .map(|estimate| (gradient_of(&estimate), estimate.log_estimates))
                    .unwrap()
            })
        });
        assert!(
            results.as_flattened().iter().all(|result| *result == results[0][0]),
            "{method}, N = {particles}"
        );
    }
}

#[test]
fn each_parameter_set_gets_what_it_would_alone() {
    let (model, data) = gallery("nile");
    for engine in engines() {
        let mut filter = engine
            .filter(&model, &data)
            .proposal("guided")
            .particles(16)
            .gradient(Gradient::Biased)
            .build()
            .unwrap();
        let with_q = |q: f64| {
            let mut params = filter.params().clone();
            params.set("q", q).unwrap();
            params
        };
        let sets: Vec<Params> = [10.0, 40.0, 90.0].map(with_q).into();
        let together = filter.bound_each(&sets, 3).unwrap();
        for (set, together) in sets.iter().zip(&together) {
            let alone = filter.set_params(set).and_then(|()| filter.bound(3)).unwrap();
            assert_eq!(together.log_estimates, alone.log_estimates);
            assert_close("the gradient", &gradient_of(together), &gradient_of(&alone), 1e-5);
        }
        assert!(together[0].bound != together[1].bound && filter.bound_each(&[], 3).unwrap().is_empty());
    }
}

#[test]
fn an_engine_serves_several_threads_at_once() {
    fn is_shareable<T: Send + Sync>(_: &T) {}
    let (model, data) = gallery("nile");
    for engine in engines() {
        is_shareable(&(engine, &model, &data, engine.filter(&model, &data).build()));
        let logs = |seed| {
            run(engine.filter(&model, &data).proposal("guided").particles(400).seed(seed), 2).log_estimates
        };
        let at_once = std::thread::scope(|scope| {
            [0, 1, 2, 3].map(|seed| scope.spawn(move || logs(seed))).map(|thread| thread.join().unwrap())
        });
        assert_eq!(at_once, [0, 1, 2, 3].map(logs));
    }
}

#[test]
fn auto_never_picks_a_software_adapter() {
    let (model, data) = linear("dx4_dy4_sparse");
    let has_hardware = Engine::adapters().iter().any(|adapter| !adapter.software);
    let device = |particles| {
        run(Engine::new(Device::Auto).unwrap().filter(&model, &data).particles(particles), 1).device
    };
    assert!(device(16).starts_with("cpu"));
    assert_eq!(device(4096).starts_with("gpu"), has_hardware);
}

#[test]
fn a_job_past_a_limit_is_refused_with_what_to_lower() {
    let (model, data) = linear("dx25_dy25_sparse");
    let attempt =
        |particles, replicates| CPU.filter(&model, &data).particles(particles).build()?.bound(replicates);
    assert_eq!(
        assert_refused(attempt(usize::MAX, 1), &["lower the setting `particles`"]),
        vmpf::ErrorKind::Limit
    );
    assert_eq!(
        assert_refused(attempt(4, usize::MAX), &["lower the setting `replicates`"]),
        vmpf::ErrorKind::Limit
    );
    assert_refused(attempt(0, 1), &["at least 1"]);
    assert_refused(attempt(4, 0), &["at least 1"]);
}
