//! Every public item of 0.1.0, with its type. This compiled against that release: never edit it.

#![allow(dead_code, deprecated, clippy::all)]

#[path = "examples/own_device.rs"]
mod own_device;
#[path = "examples/streaming.rs"]
mod streaming;
#[path = "examples/surface.rs"]
mod surface;

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io::{BufRead, Cursor};
use std::ops::ControlFlow;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use vmpf::{
    Adapter, Data, DataOptions, Device, Engine, EngineOptions, Error, ErrorKind, Estimate, Filter,
    FilterBuilder, Fit, FitOptions, Gradient, Method, Model, Param, Params, Precision, Progress, Resampling,
    Result, Row, RowReader, Schedule, SimulateOptions, Simulation, Split, StateOptions, StateRow, States,
    Stream, Summary, Trajectory, Transform, Value,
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
        Adapter, Data, DataOptions, Engine, EngineOptions, Error, Estimate, FilterBuilder,
        FilterBuilder<Stream>, Fit, FitOptions, Model, Param, Params, Progress, Row, Schedule,
        SimulateOptions, Simulation, StateOptions, StateRow, States, Summary, Trajectory, Value,
    );
    implements!([Debug + Send + Unpin + 'static] for Filter, Stream);
    implements!([Sync] for Filter);
    implements!([Iterator<Item = Result<Row>> + Send + Sync + Unpin] for RowReader<Cursor<Vec<u8>>>);
    implements!([UnwindSafe + RefUnwindSafe] for
        Adapter, Data, DataOptions, EngineOptions, Error, Estimate, Fit, FitOptions, Model, Param, Params,
        Progress, Row, RowReader<Cursor<Vec<u8>>>, Schedule, SimulateOptions, Simulation, StateOptions,
        StateRow, States, Summary, Trajectory, Value,
    );
    implements!([Default] for
        DataOptions, Device, EngineOptions, FitOptions, Method, Params, Precision, SimulateOptions,
        StateOptions, States, Summary,
    );
    implements!([PartialEq] for DataOptions, Param, Params, Row, Schedule, StateRow, Summary, Trajectory, Value);
    implements!([Copy] for Summary);
    implements!([Copy + Debug + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe] for
        Device, ErrorKind, Gradient, Method, Precision, Resampling, Split, Transform,
    );
    implements!([Hash + Display + FromStr<Err = Error>] for
        Device, Gradient, Method, Precision, Resampling, Split, Transform,
    );
    implements!([FromStr<Err = Error>] for Model, Schedule);
    implements!([Display] for Schedule);
    implements!([std::error::Error] for Error);
    implements!([serde::Serialize] for Params);
    implements!([From<f64> + From<Vec<f64>> + for<'a> From<&'a [f64]> + From<Vec<Vec<f64>>>] for Value);
}

fn structs() {
    fields!(Adapter { name: String, backend: String, kind: String, driver: String, software: bool });
    fields!(DataOptions {
        observed: Option<Vec<String>>, exclude: Vec<String>, inputs: Vec<String>, sequence: Option<String>,
        transform: Option<Transform>, split: Option<Split>,
    });
    fields!(Row { time: Option<String>, observed: Vec<f64>, inputs: Vec<f64> });
    fields!(EngineOptions { device: Device, adapter: Option<String>, threads: Option<usize> });
    fields!(Estimate {
        bound: f64, standard_error: Option<f64>, log_likelihood: f64, per_step: f64, steps: usize,
        sequences: usize, particles: usize, replicates: usize, method: Method, device: String, seconds: f64,
        gradient: Option<Params>, log_estimates: Vec<f64>, is_bound: bool, warnings: Vec<String>,
    });
    fields!(SimulateOptions { steps: usize, seed: u64, like: Option<Data> });
    fields!(Simulation { state: usize, columns: Vec<String>, states: Vec<f64>, observations: Vec<f64> });
    fields!(StateOptions {
        smooth: bool, forecast: usize, paths: usize, replicates: Option<usize>, future_inputs: Vec<f64>,
    });
    fields!(StateRow {
        sequence: usize, step: usize, state: Vec<Summary>, smoothed: Vec<Summary>, observation: Vec<Summary>,
        ess: Option<f64>, log_likelihood: Option<f64>,
    });
    fields!(Trajectory { sequence: usize, path: usize, states: Vec<f64> });
    fields!(States { rows: Vec<StateRow>, paths: Vec<Trajectory>, device: String, warnings: Vec<String> });
    fields!(Summary { mean: f64, sd: f64, q05: f64, q50: f64, q95: f64 });
    fields!(FitOptions {
        schedule: Option<Schedule>, replicates: Option<usize>, clip: Option<f64>, batch: Option<usize>,
        validation: Option<Data>, checkpoint: Option<PathBuf>, checkpoint_interval: Option<Duration>,
        resume: bool,
    });
    fields!(Progress {
        iteration: u64, iterations: u64, epoch: u64, learning_rate: f64, bound: Option<f64>, steps: usize,
        gradient_norm: Option<f64>, gradient_variance: Option<f64>, validation: Option<f64>, skipped: u64,
        saved: bool,
    });
    fields!(Fit {
        params: Params, estimate: Estimate, iterations: u64, skipped: u64, interrupted: bool,
        gradient: Gradient, best_epoch: Option<u64>, learned: Vec<String>, warnings: Vec<String>,
    });
}

fn errors(result: Result<u8>) {
    let _: std::result::Result<u8, Error> = result;
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _ = [ErrorKind::Model, ErrorKind::Data, ErrorKind::Usage, ErrorKind::Numerical];
    let _ = [ErrorKind::Device, ErrorKind::Limit, ErrorKind::Checkpoint, ErrorKind::Io];
}

fn data<R: BufRead>(path: impl AsRef<Path>, options: &DataOptions) {
    let _: Result<Data> = Data::from_file(path, options);
    let _: fn(&[f64], usize) -> Result<Data> = Data::from_slice;
    let _: fn(&[&[f64]], usize) -> Result<Data> = Data::from_sequences;
    let _: fn(Data, &str, &[f64]) -> Result<Data> = Data::with_input;
    let _: [fn(&Data) -> &[String]; 3] = [Data::columns, Data::input_names, Data::notes];
    let _: [fn(&Data) -> Option<&str>; 2] = [Data::time_column, Data::sequence_column];
    let _: [fn(&Data) -> usize; 2] = [Data::steps, Data::sequences];
    let _: fn(&Data) -> &[Split] = Data::splits;
    let _: fn(&Data, usize) -> &[f64] = Data::values;
    let _: fn(&Data, usize) -> &[String] = Data::times;
    let _: fn(&Data, usize) -> Option<&str> = Data::sequence_name;

    let _: fn(R, &str, &DataOptions) -> Result<RowReader<R>> = RowReader::new;
    let _: [fn(&RowReader<R>) -> &[String]; 3] =
        [RowReader::columns, RowReader::input_names, RowReader::notes];
    let _: fn(&RowReader<R>) -> Option<&str> = RowReader::time_column;
    let _: fn(&mut RowReader<R>) -> Option<Result<Row>> = RowReader::next;
}

fn model(model: &mut Model, paths: [impl AsRef<Path>; 2], value: impl Into<Value>) {
    let [first, second] = paths;
    let _: Result<Model> = Model::from_file(first);
    let _: Result<Data> = model.read_data(second);
    let _: Result<()> = model.set("name", value);
    let _: Vec<&Path> = Model::files(model).collect();
    let _: fn(&Model) -> DataOptions = Model::data_options;
    let _: fn(&Model) -> Vec<&str> = Model::proposals;
    let _: fn(&mut Model, &str) -> Result<()> = Model::fix;
    let _: fn(&mut Model, &Params) -> Result<()> = Model::load_params;
    let _: fn(&Model, &SimulateOptions) -> Result<Simulation> = Model::simulate;
}

fn params(
    params: &mut Params,
    paths: [impl AsRef<Path>; 2],
    value: impl Into<Value>,
    all: impl Into<Vec<f64>>,
) {
    let [first, second] = paths;
    let _: Result<Params> = Params::from_file(first);
    let _: Result<()> = Params::save(&*params, second);
    let _: Result<()> = params.set("name", value);
    // These rely on inference, which a further `From` could spoil.
    let _ = (params.set("name", 1.0), params.set("name", vec![1.0]), params.set("name", vec![vec![1.0]]));
    let _: Vec<&Param> = Params::iter(params).collect();
    let _: for<'a> fn(&'a Params, &str) -> Option<&'a Param> = Params::get;
    let _: fn(&Param) -> &str = Param::name;
    let _: fn(&Param) -> &[usize] = Param::shape;
    let _: fn(&Param) -> &[f64] = Param::values;
    let _: fn(&Param) -> bool = Param::is_fixed;
    let _: fn(&str) -> Result<Value> = Value::parse;
    let _: Result<Value> = Value::array(&[1_usize], all);
}

fn engine() {
    let _: fn(Device) -> Result<Engine> = Engine::new;
    let _: fn(&EngineOptions) -> Result<Engine> = Engine::with_options;
    let _: fn(wgpu::Device, wgpu::Queue) -> Result<Engine> = Engine::from_wgpu;
    let _: fn() -> Vec<Adapter> = Engine::adapters;
    let _: fn() -> String = Engine::cpu_description;
    let _: fn(&Engine, &Model, &Data) -> FilterBuilder = Engine::filter;
    let _: fn(&Engine, &Model, usize) -> FilterBuilder<Stream> = Engine::stream;
}

fn builder<Built>() {
    type Setter<Built, T> = fn(FilterBuilder<Built>, T) -> FilterBuilder<Built>;
    let _: Setter<Built, Method> = FilterBuilder::method;
    let _: Setter<Built, Resampling> = FilterBuilder::resampling;
    let _: Setter<Built, Gradient> = FilterBuilder::gradient;
    let _: Setter<Built, Precision> = FilterBuilder::precision;
    let _: [Setter<Built, usize>; 2] = [FilterBuilder::particles, FilterBuilder::permutations];
    let _: [Setter<Built, u64>; 2] = [FilterBuilder::seed, FilterBuilder::first_replicate];
    let _: [Setter<Built, f64>; 3] =
        [FilterBuilder::ess_threshold, FilterBuilder::transport_epsilon, FilterBuilder::transport_tolerance];
    let _: fn(FilterBuilder<Built>, &str) -> FilterBuilder<Built> = FilterBuilder::proposal;
    let _: fn(&FilterBuilder<Built>) -> FilterBuilder<Built> = FilterBuilder::clone;
    let _: fn(FilterBuilder<Filter>) -> Result<Filter> = FilterBuilder::<Filter>::build;
    let _: fn(FilterBuilder<Stream>) -> Result<Stream> = FilterBuilder::<Stream>::build;
}

fn filter(filter: &mut Filter, options: &FitOptions, report: impl FnMut(&Progress) -> ControlFlow<()>) {
    let _: Result<Fit> = filter.fit_with(options, report);
    let _: fn(&Filter) -> &Params = Filter::params;
    let _: fn(&mut Filter, &Params) -> Result<()> = Filter::set_params;
    let _: fn(&mut Filter, u64) = Filter::set_first_replicate;
    let _: fn(&Filter) -> u64 = Filter::memory_bytes;
    let _: fn(&mut Filter, usize) -> Result<Estimate> = Filter::bound;
    let _: fn(&mut Filter, &[Params], usize) -> Result<Vec<Estimate>> = Filter::bound_each;
    let _: fn(&mut Filter, &StateOptions) -> Result<States> = Filter::states;
    let _: fn(&mut Filter, &FitOptions) -> Result<Fit> = Filter::fit;

    let _: fn(&mut Stream, &[f64], &[f64]) -> Result<StateRow> = Stream::step;
    let _: fn(&Stream) -> &str = Stream::device;
    let _: fn(&mut Stream) -> Vec<String> = Stream::take_warnings;
}

#[test]
fn each_variant_keeps_its_word() {
    macro_rules! words {
        ($type:ident: $($variant:ident = $word:literal),+) => {
            let names: &'static [&'static str] = $type::NAMES;
            $(
                assert!(names.contains(&$word));
                assert_eq!($type::$variant.to_string(), $word);
                assert_eq!($word.parse::<$type>().unwrap(), $type::$variant);
            )+
        };
    }
    words!(Device: Auto = "auto", Gpu = "gpu", Cpu = "cpu");
    words!(Precision: F32 = "f32", F64 = "f64", F16 = "f16");
    words!(Method: Mpf = "mpf", Smc = "smc", Iwvi = "iwvi", Tmc = "tmc", Ipf = "ipf", Dpf = "dpf");
    words!(Method: Kalman = "kalman");
    words!(Resampling: Systematic = "systematic", Multinomial = "multinomial", Stratified = "stratified");
    words!(Resampling: Residual = "residual", InverseCdf = "inverse-cdf");
    words!(Gradient: Biased = "biased", Unbiased = "unbiased", Score = "score");
    words!(Transform: None = "none", Log = "log", Diff = "diff", LogReturns = "log-returns");
    words!(Split: Train = "train", Valid = "valid", Test = "test");
}
