//! Tables as pandas writes them, and guesses about a table that are said aloud.

use super::*;
use crate::data::RowReader;

#[track_caller]
fn assert_warns(text: &str, code: &str, words: &str) {
    let mut pipe = RowReader::new(text.as_bytes(), "pipe", &plain()).unwrap();
    pipe.by_ref().for_each(|row| drop(row.unwrap()));
    for warnings in [read(text, &plain()).unwrap().warnings(), pipe.warnings()] {
        assert!(
            matches!(warnings, [only] if only.code == code && only.message.contains(words)),
            "{warnings:?}"
        );
    }
}

#[test]
fn numbers_may_name_the_columns() {
    for text in [
        ",0\n0,1120\n1,1160\n2,963\n3,1210\n",
        "\"\",\"0\"\n0,1120\n1,1160\n2,963\n3,1210\n",
        ",0\n2024-01-01,1120\n2024-01-02,1160\n2024-01-03,963\n2024-01-04,1210\n",
        "\t0\n0\t1120\n1\t1160\n2\t963\n3\t1210\n",
        "Flows,,\n,,\n,0,\n0,1120,\n1,1160,\n2,963,\n3,1210,\n",
        ",2020\n0,1120\n1,1160\n2,963\n3,1210\n",
        "when,0\n2024-01-01,1120\n2024-01-02,1160\n2024-01-03,963\n2024-01-04,1210\n",
    ] {
        assert_eq!(assert_reads(text, &plain(), &[1120.0, 1160.0, 963.0, 1210.0]).warnings(), []);
    }
    let rows = RowReader::new(&b",0\n0,1120\n1,1160\n"[..], "pipe", &plain()).unwrap();
    assert_eq!(rows.flat_map(|row| row.unwrap().observed).collect::<Vec<_>>(), [1120.0, 1160.0]);

    assert_warns("0\n1120\n1160\n963\n1210\n", "doubtful-header", "line 1");
    assert_warns("0,1\n0.5,-1.5\n-0.5,2.5\n0.25,0.5\n", "doubtful-header", "line 1");
    assert_reads(
        "0,1,2\n.5,1.5,.1\n.2,.5,.4\n.3,.1,.2\n",
        &plain(),
        &[0.5, 1.5, 0.1, 0.2, 0.5, 0.4, 0.3, 0.1, 0.2],
    );
    for text in ["0\n3\n1\n0\n2\n", "0.0\n1.5\n0.3\n2.5\n", "0,1\n1,0.5\n2,0.3\n3,0.1\n", "0\n2\n5\n9\n12\n"]
    {
        let data = read(text, &plain()).unwrap();
        assert_eq!((data.steps(), data.warnings()), (text.lines().count(), &[][..]));
    }
}

#[test]
fn names_may_have_several_levels() {
    let one = "Price,Close,High\nTicker,AAPL,AAPL\nDate,,\n2024-01-02,3,4\n2024-01-01,1,2\n";
    let data =
        assert_reads(one, &DataOptions { time: Some("date".into()), ..observing(&["Close"]) }, &[1.0, 3.0]);
    assert_eq!(data.time_column(), Some("Date"));
    assert_eq!(read(one, &plain()).unwrap().columns(), ["Close", "High"]);
    let two = "Price,Close,Close,High,High\nTicker,A,B,A,B\nDate,,,,\n2024-01-01,1,2,3,4\n";
    assert_reads(two, &observing(&["Close_B"]), &[2.0]);
}

#[test]
fn a_series_in_one_row_is_a_column_or_draws_a_warning() {
    let text = "5,3,NA,8,1,2\n";
    assert_noted(&assert_reads(text, &observing(&["y"]), &[5.0, 3.0, GAP, 8.0, 1.0, 2.0]), "as one column");
    let data = read(text, &plain()).unwrap();
    assert_eq!((data.steps(), data.warnings()[0].code), (1, "wide-table"));
}

#[test]
fn a_count_of_days_is_not_observed_in_silence() {
    let days = (1..40).filter(|day| day % 7 < 5);
    let text = days.fold("n,y\n".to_owned(), |text, day| format!("{text}{day},{}.5\n", day * day % 11));
    assert_warns(&text, "observed-time", "column `n`");
    let data = read(&text, &DataOptions { time: Some("n".into()), ..plain() }).unwrap();
    assert_eq!((data.columns(), data.warnings()), (&names(&["y"])[..], &[][..]));

    let trend: String = (0..10).map(|row| format!("{row},0.{row}5,{}\n", row * row % 7)).collect();
    assert_eq!(read(format!("t,trend,y\n{trend}"), &plain()).unwrap().warnings(), []);

    let options = DataOptions { time: Some("column1".into()), ..observing(&["y"]) };
    assert_eq!(assert_reads("0.5,7\n0.6,8\n", &options, &[7.0, 8.0]).time_column(), Some("column1"));

    let falling: String = (1871..1880).rev().map(|year| format!("{year},{}\n", year - 1871)).collect();
    assert_reads(&falling, &plain(), &[0., 1., 2., 3., 4., 5., 6., 7., 8.]);
}
