//! Every public item that 0.2.0 added, with its type. This compiled against that release: never edit it.

#![allow(dead_code, deprecated, clippy::all)]

use std::cmp::Ordering;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io::BufRead;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use vmpf::{
    BatchShard, Choice, Data, DataOptions, Draws, Error, Estimate, Filter, FilterBuilder, Fit, Gradient,
    Marginal, Method, Mixture, Mixtures, Model, Params, Posterior, Precision, Profile, Progress, Result, Row,
    RowReader, SampleOptions, SampleProgress, Standing, StateOptions, StateRow, States, Stream, Summary,
    Uncertainty, Warning,
};

macro_rules! implements {
    ([$($bounds:tt)+] for $($type:ty),+ $(,)?) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

macro_rules! fields {
    ($owner:ty { $($field:ident: $type:ty),+ $(,)? }) => {
        let _ = |owner: $owner| {
            $(let _: $type = owner.$field;)+
        };
    };
}

fn traits() {
    implements!([Clone + Debug + Send + Sync + Unpin + 'static] for
        BatchShard, Choice, Draws, Marginal, Mixture, Mixtures, Posterior, Profile, SampleOptions,
        SampleProgress, Standing, Uncertainty, Warning,
    );
    implements!([PartialEq] for Choice, Draws, Marginal, Profile, Uncertainty, Warning);
    implements!([Copy] for Choice);
    implements!([Copy + Eq] for Mixture, Mixtures, Standing);
    implements!([Default] for Mixture, Mixtures, SampleOptions);
    implements!([Hash + Display + FromStr<Err = Error>] for Mixture);
    implements!([Display + Serialize] for Warning);
    implements!([Serialize + DeserializeOwned] for BatchShard);
}

fn structs() {
    fields!(DataOptions { time: Option<String>, step: Option<String>, sheet: Option<String> });
    fields!(Row { limits: Vec<f64> });
    fields!(Warning { code: &'static str, message: String, step: Option<usize>, sequence: Option<usize> });
    fields!(Choice { method: Method, particles: Option<usize>, precision: Precision });
    fields!(Mixtures { lattice: u64, exact: u64 });
    fields!(Estimate {
        diagnostics: Vec<Warning>, estimator: Option<Gradient>, choice: Option<Choice>, mixtures: Mixtures,
    });
    fields!(StateOptions { residuals: bool });
    fields!(StateRow { predicted: Vec<Summary>, residuals: Vec<Option<f64>> });
    fields!(States {
        names: Vec<String>, diagnostics: Vec<Warning>, choice: Option<Choice>, mixtures: Mixtures,
    });
    fields!(Progress { is_open_ended: bool });
    fields!(Fit {
        diagnostics: Vec<Warning>, converged: Option<bool>, aic: Option<f64>, uncertainties: Vec<Uncertainty>,
        notes: Vec<String>,
    });
    fields!(Uncertainty {
        name: String, parameter: String, index: usize, value: f64, standard_error: Option<f64>,
        interval: Option<[f64; 2]>, standing: Standing,
    });
    let _ = [Standing::Interior, Standing::LowerBoundary, Standing::UpperBoundary];
    let _ = [Standing::Confounded, Standing::NoEffect];
    fields!(Profile {
        name: String, values: Vec<f64>, log_likelihoods: Vec<f64>, interval: [f64; 2], diagnostics: Vec<Warning>,
    });
    fields!(SampleOptions {
        chains: Option<usize>, draws: Option<usize>, warmup: Option<usize>, checkpoint: Option<PathBuf>,
        checkpoint_interval: Option<Duration>, resume: bool,
    });
    fields!(SampleProgress { evaluations: u64, draws: Option<usize>, goal: usize, laggard: Option<Marginal> });
    fields!(Marginal {
        name: String,
        mean: f64,
        sd: f64,
        q05: f64,
        q50: f64,
        q95: f64,
        ess: f64,
        ess_tail: f64,
        r_hat: f64,
    });
    fields!(Posterior {
        draws: Draws, log_likelihoods: Vec<f64>, summary: Vec<Marginal>, converged: bool,
        log_evidence: Option<f64>, log_evidence_error: Option<f64>, method: Method, particles: usize,
        log_likelihood_sd: f64, acceptance: f64, undefined: u64, evaluations: u64, device: String, seconds: f64,
        choice: Option<Choice>, warnings: Vec<String>, diagnostics: Vec<Warning>, notes: Vec<String>,
    });
}

fn data<R: BufRead>(data: Data, path: impl AsRef<Path>, options: &DataOptions) {
    let _: Result<Data> = data.with_future(path, 1_usize, options);
    let _: fn(Data, &[f64]) -> Result<Data> = Data::with_times;
    let _: fn(Data, &[Ordering]) -> Result<Data> = Data::with_censoring;
    let _: fn(&Data, usize, usize) -> Option<String> = Data::time_label;
    let _: fn(&Data, usize) -> &[f64] = Data::limits;
    let _: fn(&Data) -> &[Warning] = Data::warnings;
    let _: fn(&RowReader<R>) -> &[Warning] = RowReader::warnings;
    let _: [fn(&Error) -> Option<usize>; 3] = [Error::step, Error::sequence, Error::parameter_set];
    let _: fn(&str, &[f64], &[(&str, &[f64])]) -> Result<Model> = Model::with_covariates;
    let _: fn(&Model) -> &[String] = Model::state_names;
}

fn filter<Built>() {
    let _: fn(FilterBuilder<Built>, Mixture) -> FilterBuilder<Built> = FilterBuilder::mixture;
    let _: fn(Mixtures) -> Option<Mixture> = Mixtures::used;
    let _: fn(&Filter, &Fit, &str) -> Result<Profile> = Filter::profile;
    let _: fn(&mut Filter, &[Params], usize) -> Result<Vec<Result<Estimate>>> = Filter::try_bound_each;
    let _: fn(&mut Filter, &[Params], usize, usize) -> Result<Vec<BatchShard>> = Filter::split;
    let _: fn(&mut Filter, &[Params], &mut BatchShard) -> Result<()> = Filter::run_shard;
    let _: fn(&mut Filter, &[Params], Vec<BatchShard>) -> Result<Vec<Result<Estimate>>> = Filter::merge;

    let _: fn(&Stream) -> Mixtures = Stream::mixtures;
    let _: fn(&mut Stream, &Row) -> Result<StateRow> = Stream::step_row;
    let _: fn(&mut Stream, &[f64], &[Ordering], &[f64]) -> Result<StateRow> = Stream::step_censored;
    let _: fn(&mut Stream) -> Vec<Warning> = Stream::take_diagnostics;
}

fn sample(filter: &Filter, path: impl AsRef<Path>, report: impl FnMut(&SampleProgress) -> ControlFlow<()>) {
    let _: Result<Option<Posterior>> = filter.sample_with(&SampleOptions::default(), report);
    let _: fn(&Filter, &SampleOptions) -> Result<Posterior> = Filter::sample;
    let _: fn(&Filter, &Draws, &StateOptions) -> Result<States> = Filter::states_over;
    let _: Result<Draws> = Draws::from_file(path);
    let _: fn(Vec<String>, usize, Vec<f64>) -> Result<Draws> = Draws::new;
    let _: fn(&Draws) -> &[String] = Draws::names;
    let _: [fn(&Draws) -> usize; 2] = [Draws::chains, Draws::per_chain];
    let _: fn(&Draws) -> &[f64] = Draws::values;
    let _: fn(&Draws) -> Vec<Marginal> = Draws::summary;
}

#[cfg(feature = "report")]
fn report<'a>(table: &vmpf::report::Table<'a>, outs: [impl std::io::Write; 2]) {
    use vmpf::report::{
        Cell, EstimateReport, Figure, FitReport, GalleryEntry, PosteriorReport, StateReport, Table,
        TrainingPoint, gallery,
    };
    use vmpf::{SimulateOptions, Simulation, Split};

    implements!([Clone + Debug + Display + Serialize] for EstimateReport<'a>, FitReport<'a>, PosteriorReport<'a>);
    implements!([Clone + Debug] for StateReport<'a>);
    implements!([Debug] for Table<'a>);
    implements!([Debug + Send + Sync] for Figure, GalleryEntry);
    implements!([Clone + Debug + Default + PartialEq + for<'p> From<&'p Progress>] for TrainingPoint);
    implements!([Clone + Debug + PartialEq + From<Option<f64>> + From<usize> + From<&'static str>] for Cell<'static>);
    fields!(TrainingPoint { iteration: u64, bound: Option<f64>, validation: Option<f64> });
    let _ = [Cell::Empty, Cell::Count(1_u64), Cell::Number(1_f64), Cell::Text(std::borrow::Cow::from(""))];

    let _: fn(&'a Estimate) -> EstimateReport<'a> = EstimateReport::new;
    let _: [fn(EstimateReport<'a>, u64) -> EstimateReport<'a>; 2] =
        [EstimateReport::seed, EstimateReport::first_replicate];
    let _: fn(&'a Fit) -> FitReport<'a> = FitReport::new;
    let _: [fn(FitReport<'a>, u64) -> FitReport<'a>; 2] = [FitReport::seed, FitReport::first_replicate];
    let _: fn(FitReport<'a>, Duration) -> FitReport<'a> = FitReport::elapsed;
    let _: fn(FitReport<'a>, Split, &'a Estimate) -> FitReport<'a> = FitReport::split;
    let _: fn(FitReport<'a>, &'a Profile) -> FitReport<'a> = FitReport::profile;
    let _: fn(&FitReport<'a>, &str, &[TrainingPoint]) -> Figure = FitReport::figure;
    let _: fn(&'a Posterior) -> PosteriorReport<'a> = PosteriorReport::new;
    let _: fn(PosteriorReport<'a>, u64) -> PosteriorReport<'a> = PosteriorReport::seed;
    let _: fn(&PosteriorReport<'a>) -> Table<'a> = PosteriorReport::table;
    let _: fn(&PosteriorReport<'a>, &str) -> Figure = PosteriorReport::figure;
    let _: fn(&'a Data, &'a States) -> Result<StateReport<'a>> = StateReport::new;
    let _: [for<'r> fn(&'r StateReport<'a>) -> Table<'r>; 2] = [StateReport::table, StateReport::paths];
    let _: fn(&StateReport<'a>, &str) -> Figure = StateReport::figure;
    let _: fn(&Figure) -> String = Figure::to_svg;
    let _: fn(&Figure) -> Result<Vec<u8>> = Figure::to_png;

    let _: fn(&Model, &'a SimulateOptions, &'a Simulation) -> Table<'a> = Table::of_simulation;
    let _: (&[String], Vec<Vec<Cell<'a>>>) = (table.columns(), table.rows().collect());
    let [first, second] = outs;
    let _: [std::io::Result<()>; 2] = [table.write_csv(first), table.write_json(second)];

    let _: fn() -> &'static [GalleryEntry] = gallery;
    let _: [fn(&GalleryEntry) -> &str; 3] =
        [GalleryEntry::name, GalleryEntry::about, GalleryEntry::model_text];
    let _: fn(&GalleryEntry) -> String = GalleryEntry::data_file;
    let _: fn(&GalleryEntry) -> Result<String> = GalleryEntry::data_text;
    let _: fn(&GalleryEntry) -> bool = GalleryEntry::is_simulated;
    let _: fn(&GalleryEntry) -> Option<usize> = GalleryEntry::quick_particles;
    let _: fn(&GalleryEntry) -> Option<&str> = GalleryEntry::quick_schedule;
}

#[test]
fn each_variant_keeps_its_word() {
    macro_rules! words {
        ($type:ident: $($variant:ident = $word:literal),+) => {$(
            assert!($type::NAMES.contains(&$word));
            assert_eq!($type::$variant.to_string(), $word);
            assert_eq!($word.parse::<$type>().unwrap(), $type::$variant);
        )+};
    }
    words!(Method: Lookahead = "lookahead", Auto = "auto");
    words!(Gradient: Path = "path");
    words!(Mixture: Auto = "auto", Exact = "exact", Lattice = "lattice");
}
