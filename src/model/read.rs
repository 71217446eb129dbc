//! From the text of a model file to its [`Spec`].

mod simulator;

use std::path::PathBuf;
use std::sync::Arc;

use toml::de::DeTable;

use super::columns;
use super::folder::Folder;
use super::formula::Expr;
use super::item::{Item, Table};
use super::names::{Names, Role};
use super::params::Range;
use super::prior::Prior;
use super::simulator::Simulator;
use super::source::{Source, Span};
use super::spec::{Activation, Extent, Fill, Giver, Network, ParamSpec, Spec, Start};
use super::value::Value;
use crate::data::{Covariates, DataOptions, Step, Transform};
use crate::error::{Error, Result};
use crate::limits::{MAX_AXES, MAX_PARAMETER_VALUES, MAX_STATE, MAX_WIDTH};

const FORMAT: usize = 2;
const MODEL_KEYS: [&str; 10] = [
    "state",
    "labels",
    "initial",
    "origin",
    "diffuse",
    "transition",
    "observation",
    "substeps",
    "start",
    "reset",
];
const BEGINNING: Span = Span { start: 0, end: 0 };

/// Covariates that a program gives: their times, and each column's name and values.
pub(crate) type Given<'a> = (&'a [f64], &'a [(&'a str, &'a [f64])]);

/// The files that it names are found relative to `folder`.
pub(super) fn read(source: &Source, folder: &Folder, given: Option<Given<'_>>) -> Result<Spec> {
    let document = DeTable::parse(source.whole()).map_err(|error| {
        let span = error.span().map_or(BEGINNING, Span::from);
        source.error(span, format!("not valid TOML: {}{}", error.message(), look_alike(source.line(span))))
    })?;
    let file = top_level(Table::new(source, document.get_ref()))?;
    let section = |name| Ok::<_, Error>(file.optional(name, Item::table)?.unwrap_or_default());

    let header = file.get("model").ok_or_else(|| source.error(BEGINNING, "there is no [model] table"))?;
    let model = header.table()?.only(&MODEL_KEYS, "in [model]")?;
    let required = |key| model.get(key).ok_or_else(|| header.key_error(format!("[model] needs `{key}`")));
    let state = required("state")?;
    let start = match (model.get("initial"), model.get("origin")) {
        (Some(initial), None) => Start::Initial(initial.formula()?),
        (None, Some(origin)) => Start::Origin(origin.formula()?),
        (Some(_), Some(origin)) => return Err(origin.key_error("give `initial` or `origin`, not both")),
        (None, None) => {
            return Err(header.key_error(
                "[model] needs `initial`, the first state's distribution, or `origin`, the point from which \
                 the first transition starts",
            ));
        }
    };

    if let (Some(diffuse), Start::Origin(_)) = (model.get("diffuse"), &start) {
        return Err(diffuse.key_error("`diffuse` goes with `initial`, not with `origin`"));
    }

    if let (Some(time), Start::Initial(_)) = (model.get("start"), &start) {
        return Err(
            time.key_error("`start` is the time of `origin`; `initial` is the state at the first row")
        );
    }

    let (mut names, mut files) = (Names::default(), Vec::new());
    let states = state_names(source, state, &mut names)?;
    let mut defined = |table, role| {
        let items = section(table)?.0;
        items.iter().try_for_each(|item| names.define(source, item.key, item.key_span, role))?;
        Ok::<_, Error>(items.into_iter())
    };
    let mut data = DataOptions { states, ..data_options(section("data")?)? };
    let (observation, columns) = columns::read(required("observation")?, &mut data)?;
    let extent =
        if data.states.is_empty() { state_extent(state)? } else { Extent::Number(data.states.len()) };
    let mut spec = Spec {
        source: source.clone(),
        labels: model.optional("labels", |item| labels(item, &extent))?.unwrap_or_default(),
        state: extent,
        state_span: state.span(),
        start,
        diffuse: model.optional("diffuse", |item| coordinates(item, &data.states))?.unwrap_or_default(),
        transition: simulator::transition(required("transition")?, &data.states)?,
        simulator: Simulator {
            draws: defined("draws", Role::Draw)?.map(named_formula).collect::<Result<_>>()?,
            substeps: model.optional("substeps", simulator::substeps)?.unwrap_or(1),
            reset: model.optional("reset", |item| coordinates(item, &data.states))?.unwrap_or_default(),
            is_table: required("transition")?.is_table(),
            is_needed: false,
        },
        observation,
        columns,
        params: defined("params", Role::Parameter)?
            .map(|item| param(source, item, folder, &mut files))
            .collect::<Result<_>>()?,
        files,
        networks: defined("networks", Role::Network)?.map(network).collect::<Result<_>>()?,
        lets: defined("let", Role::Let)?.map(named_formula).collect::<Result<_>>()?,
        proposals: section("proposals")?.0.into_iter().map(proposal).collect::<Result<_>>()?,
        data,
        covariates: Covariates::default(),
    };
    for input in section("data")?.get("inputs").into_iter().flat_map(Item::elements) {
        names.define(source, &input.string()?, input.span(), Role::Input)?;
    }
    spec.covariates = match (given, file.get("covariates")) {
        (Some((times, columns)), _) => Covariates::from_columns(times, columns, &names.undefined(&spec)?)?,
        (None, None) if folder.covariates.is_none() => Covariates::default(),
        (None, table) => covariates(table, folder, &names.undefined(&spec)?, &mut spec.files)?,
    };
    names.define_covariates(&spec.covariates);
    names.check(&spec)?;
    simulator::check_draws(&spec)?;
    spec.settle_simulator();
    spec.data.start = model.optional("start", simulator::start_time)?;
    spec.data.clock = names.clock_use(&spec);
    Ok(spec)
}

/// Word processors and web pages put in characters that look right, and that TOML does not take.
fn look_alike(line: &str) -> &'static str {
    let code = line.split('#').next().unwrap_or_default();
    if code.contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}']) {
        "; this line has curly quotes, where straight ones are needed"
    } else if code.contains(|letter: char| !letter.is_ascii() && letter.is_whitespace()) {
        "; this line has a no-break or other special space, where a plain one is needed"
    } else {
        ""
    }
}

/// The format is looked at first, since a newer file may well have keys that are unknown here.
fn top_level(file: Table) -> Result<Table> {
    if let Some(item) = file.get("format") {
        let format =
            item.as_count(usize::MAX).ok_or_else(|| item.expected(&format!("a number up to {FORMAT}")))?;
        if format > FORMAT {
            return Err(item.error(format!(
                "format {format} is from a newer vmpf: this one reads up to format {FORMAT}"
            )));
        }
    }
    if let Some(item) = MODEL_KEYS.iter().find_map(|key| file.get(key)) {
        return Err(item.key_error(format!("`{}` belongs under a line `[model]`", item.key)));
    }
    file.only(
        &["model", "params", "networks", "let", "draws", "proposals", "data", "covariates", "format"],
        "in the model file",
    )
}

fn state_extent(item: Item) -> Result<Extent> {
    match (item.as_str(), item.as_count(MAX_STATE)) {
        (Some("Y"), _) => Ok(Extent::Y),
        (_, Some(length)) => Ok(Extent::Number(length)),
        _ => Err(item.expected(&format!("a whole number from 1 to {MAX_STATE}, \"Y\", or a list of names"))),
    }
}

/// Empty unless `state` is a list of names.
fn state_names(source: &Source, state: Item, names: &mut Names) -> Result<Vec<String>> {
    let items = state.elements();
    if state.as_str().is_some() || items.len() > MAX_STATE || items.iter().any(|item| item.as_str().is_none())
    {
        return Ok(Vec::new());
    }
    let states = state.strings()?;
    for (name, item) in states.iter().zip(items) {
        names.define(source, name, item.span(), Role::State)?;
        if let Some(stem) =
            name.strip_suffix("_smooth").filter(|stem| states.iter().any(|other| other == stem))
        {
            let message = format!("`{name}` heads the columns of the smoothed `{stem}`: choose another name");
            return Err(item.error(message));
        }
    }
    Ok(states)
}

fn labels(item: Item, state: &Extent) -> Result<Vec<String>> {
    let labels = item.strings()?;
    match *state {
        Extent::Number(size) if labels.len() > size => {
            Err(item.error(format!("there are {} labels, and the state's size is {size}", labels.len())))
        }
        _ => Ok(labels),
    }
}

/// By their names among `states`, or by their numbers.
fn coordinates(item: Item, states: &[String]) -> Result<Vec<(usize, Span)>> {
    let named: Vec<(&str, usize)> = states.iter().map(String::as_str).zip(0..).collect();
    let coordinate = |item: Item| match item.as_number() {
        Some(k) if k >= 0.0 && k.fract() == 0.0 => Ok((k as usize, item.span())),
        None if item.as_str().is_some() && !named.is_empty() => Ok((item.word(&named)?, item.span())),
        _ => Err(item.expected("a list of the state's coordinates, counted from 0, such as [0, 1]")),
    };
    item.elements().into_iter().map(coordinate).collect()
}

fn named_formula(item: Item) -> Result<(String, Expr)> {
    Ok((item.key.to_owned(), item.formula()?))
}

fn proposal(item: Item) -> Result<(String, Expr)> {
    if item.key == "bootstrap" {
        return Err(item.key_error("`bootstrap` always means the proposal `prior`: choose another name"));
    }
    named_formula(item)
}

fn param(source: &Source, item: Item, folder: &Folder, files: &mut Vec<PathBuf>) -> Result<ParamSpec> {
    let name = item.key;
    let (keys, shorthand) =
        if item.is_table() { (item.table()?, None) } else { (Table::default(), Some(item)) };
    let keys =
        keys.only(&["value", "file", "shape", "range", "fixed", "prior"], &format!("in parameter `{name}`"))?;
    let (value, given) = match (shorthand.or(keys.get("value")), keys.get("file")) {
        (Some(value), None) => {
            let literal = value.literal("a number or an array of numbers; a formula belongs in [let]")?;
            (Value::from_literal(source, &literal)?, value)
        }
        (None, Some(file)) => {
            let value = Value::read(&folder.find(&file.string()?, files)).map_err(|error| {
                Error::new(error.kind(), file.error(format!("parameter `{name}`: {error}")).to_string())
            })?;
            (value, file)
        }
        (Some(_), Some(file)) => {
            return Err(file.key_error(format!("give `{name}` a `value` or a `file`, not both")));
        }
        (None, None) => return Err(item.key_error(format!("parameter `{name}` needs a `value` or a `file`"))),
    };
    let shape: Vec<Extent> = match keys.get("shape") {
        Some(shape) => shape.elements().into_iter().map(extent).collect::<Result<_>>()?,
        // A file of one layer has always been a matrix.
        None if keys.get("file").is_some() => value.shape_with(2).into_iter().map(Extent::Number).collect(),
        None => value.shape.iter().map(|&length| Extent::Number(length)).collect(),
    };
    if shape.len() > MAX_AXES {
        return Err(item
            .key_error(format!("parameter `{name}` has {} axes, but the limit is {MAX_AXES}", shape.len())));
    }
    let range = keys.optional("range", range)?.unwrap_or(Range::Real);
    Ok(ParamSpec {
        name: name.to_owned(),
        prior: keys.optional("prior", |item| Prior::read(source, &item.formula()?, range, &shape))?,
        shape,
        range,
        fixed: keys.optional("fixed", Item::boolean)?.unwrap_or(false),
        fill: Fill::Given(Arc::new(value), Giver::File(given.span())),
    })
}

fn extent(item: Item) -> Result<Extent> {
    match (item.as_str(), item.as_count(MAX_PARAMETER_VALUES)) {
        (Some("X"), _) => Ok(Extent::X),
        (Some("Y"), _) => Ok(Extent::Y),
        (Some("T"), _) => Ok(Extent::T),
        (_, Some(length)) => Ok(Extent::Number(length)),
        _ => {
            Err(item
                .expected(&format!("\"X\", \"Y\", \"T\" or whole numbers from 1 to {MAX_PARAMETER_VALUES}")))
        }
    }
}

fn range(item: Item) -> Result<Range> {
    if item.as_str().is_some() {
        return item.word(&[("positive", Range::Positive), ("cholesky", Range::Cholesky)]);
    }
    let ends: Option<Vec<f64>> = item.elements().into_iter().map(Item::as_number).collect();
    match ends.as_deref() {
        Some(&[low, high]) if !(high - low).is_finite() => {
            Err(item.error("the ends of a range must be finite; for [0, inf] write \"positive\""))
        }
        Some(&[low, high]) if low.next_up() < high => Ok(Range::Interval(low, high)),
        _ => Err(item.expected("\"positive\", \"cholesky\", or [low, high] with low below high")),
    }
}

fn network(item: Item) -> Result<Network> {
    let name = item.key;
    let keys = item.table()?.only(&["layers", "activation"], &format!("in network `{name}`"))?;
    let widths =
        keys.get("layers").ok_or_else(|| item.key_error(format!("network `{name}` needs `layers`")))?;
    let width = |width: Item| {
        width
            .as_count(MAX_WIDTH)
            .ok_or_else(|| width.expected(&format!("whole numbers from 1 to {MAX_WIDTH}")))
    };
    let layers: Vec<usize> = widths.elements().into_iter().map(width).collect::<Result<_>>()?;
    if layers.len() < 2 {
        return Err(widths.expected("at least two widths, from the input's to the output's"));
    }
    let choices =
        [("leaky_relu", Activation::LeakyRelu), ("relu", Activation::Relu), ("tanh", Activation::Tanh)];
    let activation =
        keys.optional("activation", |item| item.word(&choices))?.unwrap_or(Activation::LeakyRelu);
    Ok(Network { name: name.to_owned(), layers, activation })
}

fn data_options(keys: Table) -> Result<DataOptions> {
    let known = ["observed", "exclude", "inputs", "sequence", "transform", "time", "step", "sheet"];
    let keys = keys.only(&known, "in [data]")?;
    if let Some(observed) = keys.get("observed") {
        if let Some(exclude) = keys.get("exclude") {
            return Err(exclude.key_error("give `observed` or `exclude`, not both"));
        }
        if observed.elements().is_empty() {
            return Err(observed.expected("at least one column name"));
        }
    }
    let transform = |item: Item| item.string()?.parse::<Transform>().map_err(|error| item.error(error));
    Ok(DataOptions {
        observed: keys.optional("observed", Item::strings)?,
        exclude: keys.optional("exclude", Item::strings)?.unwrap_or_default(),
        inputs: keys.optional("inputs", Item::strings)?.unwrap_or_default(),
        sequence: keys.optional("sequence", Item::string)?,
        transform: keys.optional("transform", transform)?,
        time: keys.optional("time", Item::string)?,
        step: keys.optional("step", step)?,
        sheet: keys.optional("sheet", number_or_text)?,
        ..DataOptions::default()
    })
}

/// Reads the columns that are `wanted`.
fn covariates(
    table: Option<Item>,
    folder: &Folder,
    wanted: &[String],
    files: &mut Vec<PathBuf>,
) -> Result<Covariates> {
    let keys = table
        .map(Item::table)
        .transpose()?
        .unwrap_or_default()
        .only(&["file", "time", "sheet"], "in [covariates]")?;
    let options = DataOptions {
        time: keys.optional("time", Item::string)?,
        sheet: keys.optional("sheet", number_or_text)?,
        ..DataOptions::default()
    };
    if let Some(given) = &folder.covariates {
        return Covariates::read(given, options, wanted);
    }
    let table = table.expect("there is a table where none is given");
    let file = keys.get("file").ok_or_else(|| table.key_error("[covariates] needs `file`"))?;
    Covariates::read(&folder.find(&file.string()?, files), options, wanted)
        .map_err(|error| Error::new(error.kind(), file.error(format!("the covariates: {error}")).to_string()))
}

fn number_or_text(item: Item) -> Result<String> {
    let text = item.as_str().map(str::to_owned).or_else(|| Some(item.as_number()?.to_string()));
    text.ok_or_else(|| item.expected("a number, or text in quotes"))
}

fn step(item: Item) -> Result<String> {
    let text = number_or_text(item)?;
    text.parse::<Step>().map_err(|error| item.error(error))?;
    Ok(text)
}
