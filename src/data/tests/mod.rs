//! Tests of the readers, against values written out by hand.

mod formats;
mod headers;
mod packed;
mod properties;
mod streams;
mod tables;
mod times;

use super::{Data, DataOptions};
use crate::error::Result;

const GAP: f64 = f64::NAN;

fn read(bytes: impl AsRef<[u8]>, options: &DataOptions) -> Result<Data> {
    Data::from_bytes(bytes.as_ref(), "f.csv", options)
}

fn plain() -> DataOptions {
    DataOptions::default()
}

fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.into()).collect()
}

fn observing(columns: &[&str]) -> DataOptions {
    DataOptions { observed: Some(names(columns)), ..plain() }
}

/// As text, in which NaN equals NaN.
fn shown(values: &[f64]) -> String {
    format!("{values:?}")
}

#[track_caller]
fn assert_reads(text: &str, options: &DataOptions, expected: &[f64]) -> Data {
    let data = read(text, options).unwrap_or_else(|error| panic!("{text:?}: {error}"));
    assert_eq!(shown(data.values(0)), shown(expected), "{text:?}");
    data
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, options: &DataOptions, expected: &str) {
    let text = String::from_utf8_lossy(bytes.as_ref());
    let message = read(&bytes, options).expect_err(&text).to_string();
    assert!(message.contains(expected), "{text:?}: {message}");
}

#[track_caller]
fn assert_noted(data: &Data, expected: &str) {
    assert!(data.notes().iter().any(|note| note.contains(expected)), "{:?}", data.notes());
}

/// One table, the flows 1120.5, 963 and 1210.25 of three years, as it may be saved.
const SAVED_FORMS: [&str; 25] = [
    "year,volume\n1871,1120.5\n1872,963\n1873,1210.25\n",
    "\u{feff}YEAR , Volume \r\n1871, 1120.5\r1872, 963\r\r\n1873, 1.21025e3",
    "year;volume\n1871;1120,5\n1872;963\n1873;1210,25\n;\n;\n",
    "sep=;\nyear;volume\n1871;1.120,5\n1872;963\n1873;1\u{a0}210,25\n",
    "year,volume\n1871,\"1,120.5\"\n1872,963\n1873,\"1,210.25\"\n",
    "year\tvolume\n1871\t1120,5\n1872\t963\n1873\t1210,25\n",
    "  year   volume\n  1871   1120.5\n  1872    963\n  1873   1210.25\n",
    "year volume\n1871 1120,5\n1872 963\n1873 1210,25\n",
    "The Nile at Aswan,\n,\nyear,volume,\n1871,1120.5,\n\n1872,963,\n,,\n1873,1210.25,\n",
    "# flows\nyear,volume\n1871,1120.5\n# dry\n1872,963\n1873,1210.25\n\nSource: Cobb, 1978\nAll rights reserved\n",
    "Time,Flow\nyear,volume\n(AD),(m3)\n1871,1120.5\n1872,963\n1873,1210.25\n",
    "\"Unit:\",\"m3\"\n\"Multiplier:\",\"1\"\n\"Time Period\",\"volume\"\n1871-01,1120.5\n1872-01,963\n1873-01,1210.25",
    "\"\",\"year\",\"volume\"\n\"1\",1871,1120.5\n\"2\",1872,963\n\"3\",1873,1210.25\n",
    "\"year\" \"volume\"\n\"1\" 1871 1120.5\n\"2\" 1872 963\n\"3\" 1873 1210.25\n",
    "year\tvolume\n1\t1871\t1120.5\n2\t1872\t963\n3\t1873\t1210.25\n",
    "\"volume\"\n\"1\" 1120.5\n\"2\" 963\n\"3\" 1210.25\n",
    ",volume\n0,1120.5\n1,963\n2,1210.25\n",
    "# year,volume\n1871,1120.5\n1872,963\n1873,1210.25\n",
    "```csv\nvolume,year\n1120.5,1871\n963,1872\n1210.25,1873\n```\n",
    "when,volume,remark\n1.1.1871,1120.5,\"wet,\n\"\"very\"\"\"\n1.1.1872,963,dry\n1.1.1873,1210.25,\n",
    "month,volume\nJan,1120.5\nFeb,963\nMar,1210.25\n",
    "Nile flows\nvolume\n1120.5\n963\n1210.25\n\n\nData from the survey\n",
    "1120.5\n963\n1210.25\n",
    "Jan 1871,1120.5\nJan 1872,963\nJan 1873,1210.25\n",
    "1871-01-01 12:00,1120.5\n1872-01-01 12:00,963\n1873-01-01 12:00,1210.25\n",
];
const FLOWS: [f64; 3] = [1120.5, 963.0, 1210.25];
