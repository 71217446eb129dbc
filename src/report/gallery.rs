//! The gallery: models and sample data, from copies built into the library.

use serde_json::json;

use crate::{Data, Model, Result, SimulateOptions};

/// Where sample data come from. Real data that may not be passed on are simulated from their model.
#[derive(Debug)]
enum Sample {
    Real(&'static str),
    Simulated(&'static str),
    Returns,
    ExchangeRates,
    PianoRolls,
}

/// A model of the gallery, with sample data.
#[derive(Debug)]
pub struct GalleryEntry {
    name: &'static str,
    model: &'static str,
    about: &'static str,
    sample: Sample,
}

macro_rules! embedded {
    ($($path:literal),+) => { include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $($path),+)) };
}

macro_rules! entry {
    ($name:literal, $about:literal, $sample:expr) => {
        GalleryEntry {
            name: $name,
            model: embedded!("models/", $name, ".toml"),
            about: $about,
            sample: $sample,
        }
    };
}

const GALLERY: &[GalleryEntry] = &[
    entry!("nile", "a drifting level: the Nile's annual flow", Sample::Real(embedded!("data/nile.csv"))),
    entry!("nile_priors", "the same with priors, for a posterior", Sample::Real(embedded!("data/nile.csv"))),
    entry!(
        "airline",
        "a level, a slope and a season: airline passengers",
        Sample::Real(embedded!("data/airline.csv"))
    ),
    entry!(
        "van_drivers",
        "counts with a season and a law: van drivers killed",
        Sample::Real(embedded!("data/van_drivers.csv"))
    ),
    entry!(
        "flu",
        "an epidemic with binomial flows: influenza at a school",
        Sample::Real(embedded!("data/flu.csv"))
    ),
    entry!(
        "recessions",
        "a regime that switches: US GDP growth",
        Sample::Real(embedded!("data/us_macro.csv"))
    ),
    entry!("seasonal", "a trend with seasons", Sample::Simulated(embedded!("data/seasonal.csv"))),
    entry!("counts", "Poisson counts with an input column", Sample::Simulated(embedded!("data/counts.csv"))),
    entry!("bearings", "tracking from bearings alone", Sample::Simulated(embedded!("data/bearings.csv"))),
    entry!("robust", "a level among outliers (Student-t)", Sample::Simulated(embedded!("data/robust.csv"))),
    entry!("pound_dollar", "stochastic volatility of daily returns", Sample::Returns),
    entry!("volatility", "volatility of several exchange rates", Sample::ExchangeRates),
    entry!("volatility_triangular", "the same, with correlated returns", Sample::ExchangeRates),
    entry!("deep_markov", "a deep Markov model of piano rolls", Sample::PianoRolls),
];

/// The models that `vmpf init` offers.
pub fn gallery() -> &'static [GalleryEntry] {
    GALLERY
}

fn observations(model: &Model, steps: usize, columns: usize) -> Result<Vec<f64>> {
    let like = Some(Data::from_slice(&vec![0.0; steps * columns], columns)?);
    // Not the default seed, at which a network would start from the very weights that made its data.
    Ok(model.simulate(&SimulateOptions { steps, seed: 1, like })?.observations)
}

fn returns(model: &Model) -> Result<String> {
    let rows: Vec<_> = observations(model, 500, 1)?.iter().map(|value| format!("{value:.5}")).collect();
    Ok(format!("return\n{}\n", rows.join("\n")))
}

/// Monthly prices whose log-returns are the model's draws. The columns that it excludes are there, and constant.
fn exchange_rates(model: &Model) -> Result<String> {
    const CURRENCIES: [&str; 4] = ["rate_a", "rate_b", "rate_c", "rate_d"];
    let excluded = model.data_options().exclude;
    let names: Vec<_> = CURRENCIES.into_iter().chain(excluded.iter().map(String::as_str)).collect();
    let draws = observations(model, 119, CURRENCIES.len())?;
    let mut prices = vec![1.0; names.len()];
    let mut lines = vec![format!("date,{}", names.join(","))];
    for (month, returns) in [&[0.0][..]].into_iter().chain(draws.chunks(CURRENCIES.len())).enumerate() {
        prices.iter_mut().zip(returns).for_each(|(price, change): (&mut f64, _)| *price *= change.exp());
        let cells: Vec<_> = prices.iter().map(|price| format!("{price:.6}")).collect();
        lines.push(format!("{}-{:02},{}", 2001 + month / 12, month % 12 + 1, cells.join(",")));
    }
    Ok(lines.join("\n") + "\n")
}

/// One run cut into pieces, so that all come from the same network.
fn piano_rolls(model: &Model) -> Result<String> {
    const KEYS: usize = 88;
    const LOWEST_NOTE: usize = 21;
    const STEPS: usize = 16;
    let notes =
        |keys: &[f64]| (0..KEYS).filter(|&key| keys[key] > 0.5).map(|key| key + LOWEST_NOTE).collect();
    let chords: Vec<Vec<usize>> = observations(model, 12 * STEPS, KEYS)?.chunks(KEYS).map(notes).collect();
    let pieces: Vec<_> = chords.chunks(STEPS).collect();
    Ok(format!("{}\n", json!({ "train": pieces[..8], "valid": pieces[8..10], "test": pieces[10..] })))
}

impl GalleryEntry {
    /// A short name, such as `nile`.
    pub fn name(&self) -> &str {
        self.name
    }

    /// What the model is for, in a few words.
    pub fn about(&self) -> &str {
        self.about
    }

    /// The model file, which parses to a [`Model`].
    pub fn model_text(&self) -> &str {
        self.model
    }

    /// A name for the data file. Its extension gives the format.
    pub fn data_file(&self) -> String {
        format!("{}.{}", self.name, if matches!(self.sample, Sample::PianoRolls) { "json" } else { "csv" })
    }

    /// The contents of the data file.
    pub fn data_text(&self) -> Result<String> {
        match self.sample {
            Sample::Real(text) | Sample::Simulated(text) => Ok(text.to_owned()),
            Sample::Returns => returns(&self.model.parse()?),
            Sample::ExchangeRates => exchange_rates(&self.model.parse()?),
            Sample::PianoRolls => piano_rolls(&self.model.parse()?),
        }
    }

    /// Whether the data were drawn from the model, and not measured.
    pub fn is_simulated(&self) -> bool {
        !matches!(self.sample, Sample::Real(_))
    }

    /// The particles for a first try, where the default would be slow.
    pub fn quick_particles(&self) -> Option<usize> {
        matches!(self.sample, Sample::PianoRolls).then_some(16)
    }

    /// The text of a [`Schedule`](crate::Schedule) for a first fit, where the default would be slow.
    pub fn quick_schedule(&self) -> Option<&str> {
        match self.sample {
            Sample::PianoRolls => Some("0.001x20"),
            Sample::ExchangeRates => Some("0.01x500"),
            _ => None,
        }
    }
}
