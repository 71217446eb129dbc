//! Time labels: their order, their gaps, their lengths and what follows them.

use jiff::ToSpan;
use jiff::civil::{Date, Weekday, date};
use proptest::prelude::*;

use super::*;
use crate::data::{ClockUse, RowReader, Transform};
use crate::model::tests::seeded;

/// A table of these labels, parted by `|`, whose values count its rows.
fn table(header: &str, labels: &str) -> String {
    let rows = labels.split('|').enumerate().map(|(row, label)| format!("{label};{row}\n"));
    format!("{header};y\n{}", rows.collect::<String>())
}

fn options() -> DataOptions {
    observing(&["y"])
}

fn with_dt() -> DataOptions {
    DataOptions { clock: ClockUse { dt: true, ..ClockUse::default() }, ..options() }
}

fn with_step(step: &str) -> DataOptions {
    DataOptions { step: Some(step.into()), ..with_dt() }
}

fn codes(warnings: &[crate::Warning]) -> Vec<&str> {
    warnings.iter().map(|warning| warning.code).collect()
}

/// The rows that the formulas read.
fn clock(data: &Data, options: &DataOptions) -> Vec<f64> {
    data.for_model(options).unwrap().inputs(0).to_vec()
}

fn streamed(text: &str, options: &DataOptions) -> Result<(Vec<crate::Row>, Vec<crate::Warning>)> {
    let mut reader = RowReader::new(text.as_bytes(), "pipe", options)?;
    Ok((reader.by_ref().collect::<Result<_>>()?, reader.warnings().to_vec()))
}

fn days(from: Date, count: usize, keep: impl Fn(&Date) -> bool) -> String {
    let days = from.series(1.day()).filter(keep).take(count);
    days.map(|day| day.to_string()).collect::<Vec<_>>().join("|")
}

fn is_weekday(day: &Date) -> bool {
    !matches!(day.weekday(), Weekday::Saturday | Weekday::Sunday)
}

#[test]
fn every_spelling_is_sorted_and_carried_on() {
    // Each ends with the label of the first forecast step.
    for (header, labels) in [
        ("date", "2024-02-27|2024-02-28|2024-02-29|2024-03-01"),
        ("date", "29.05.2024|30.05.2024|31.05.2024|01.06.2024"),
        ("date", "9/28/2024|9/29/2024|9/30/2024|10/1/2024"),
        ("when", "April 30, 2024|May 1, 2024|May 2, 2024|May 3, 2024"),
        ("when", "29-Dec-99|30-Dec-99|31-Dec-99|01-Jan-00"),
        ("when", "Fri, 17 May 2024|Mon, 20 May 2024|Tue, 21 May 2024|Wed, 22 May 2024"),
        ("when", "29MAY2024|30MAY2024|31MAY2024|01JUN2024"),
        ("when", "2024年5月29日|2024年5月30日|2024年5月31日|2024年6月1日"),
        ("date", "20240529|20240530|20240531|20240601"),
        ("month", "202410|202411|202412|202501"),
        ("month", "2024-10|2024-11|2024-12|2025-01"),
        ("month", "2024M10|2024M11|2024M12|2025M01"),
        ("month", "Oct-68|Nov-68|Dec-68|Jan-69"),
        ("date", "2023-11-30|2023-12-31|2024-01-31|2024-02-29"),
        ("date", "2024-03-29|2024-04-30|2024-05-31|2024-06-28"),
        ("date", "01/11/2023|01/12/2023|01/01/2024|01/02/2024"),
        ("quarter", "2024Q2|2024Q3|2024Q4|2025Q1"),
        ("quarter", "Q2 2024|Q3 2024|Q4 2024|Q1 2025"),
        ("quarter", "2Q24|3Q24|4Q24|1Q25"),
        ("quarter", "1959:3|1959:4|1960:1|1960:2"),
        ("half", "2023H1|2023H2|2024H1|2024H2"),
        ("week", "2020-W51|2020-W52|2020-W53|2021-W01"),
        ("season", "2018/19|2019/20|2020/21|2021/22"),
        ("year", "1960|1965|1970|1975"),
        ("time", "1990.25|1990.50|1990.75|1991.00"),
        ("timestamp", "1715900000|1715900060|1715900120|1715900180"),
        ("time", "2024-05-17T23:15:00Z|2024-05-17T23:30:00Z|2024-05-17T23:45:00Z|2024-05-18T00:00:00Z"),
        ("time", "5/17/2024 10:00 AM|5/17/2024 11:00 AM|5/17/2024 12:00 PM|5/17/2024 1:00 PM"),
        (
            "time",
            "2024-05-17 00:00:00.700|2024-05-17 00:00:00.800|2024-05-17 00:00:00.900|2024-05-17 00:00:01.000",
        ),
        (
            "time",
            "2024-10-27 02:00+02:00|2024-10-27 02:30+02:00|2024-10-27 02:00+01:00|2024-10-27 02:30+01:00",
        ),
    ] {
        let mut labels: Vec<&str> = labels.split('|').collect();
        let next = labels.pop().unwrap();
        let data = assert_reads(&table(header, &labels.join("|")), &options(), &[0.0, 1.0, 2.0]);
        assert_eq!((data.time_label(0, 3).as_deref(), data.warnings()), (Some(next), &[][..]));
        labels.reverse();
        let data = assert_reads(&table(header, &labels.join("|")), &options(), &[2.0, 1.0, 0.0]);
        assert_noted(&data, "ran backwards");
        assert_eq!((data.time_label(0, 3).as_deref(), data.warnings()), (Some(next), &[][..]));
    }
}

#[test]
fn a_time_may_be_spread_over_columns() {
    for (header, labels) in [
        ("year;month", "2024;1|2023;12|2023;11"),
        ("Month;Year", "Jan;2024|Dec;2023|Nov;2023"),
        ("year;quarter", "2024;Q1|2023;Q4|2023;Q3"),
        ("year;month;day", "2024;3;1|2024;2;29|2024;2;28"),
        ("date;time", "2024-01-02;00:00|2024-01-01;23:00|2024-01-01;22:00"),
        ("date;hour", "2024-01-02;0|2024-01-01;23|2024-01-01;22"),
        ("id;date", "1;2024-01-03|2;2024-01-02|3;2024-01-01"),
    ] {
        assert_eq!(assert_reads(&table(header, labels), &options(), &[2.0, 1.0, 0.0]).warnings(), []);
    }
}

#[test]
fn doubtful_times_draw_a_warning_from_a_file_and_a_pipe() {
    let fortnight_off =
        days(date(2024, 1, 1), 90, |day| is_weekday(day) && !(40..54).contains(&day.day_of_year()));
    for (header, labels, code, words) in [
        ("t", "3|2|1", "time-order", "line 3, column `t`: `2` follows `3`"),
        ("step", "0|1|2|0|1|2", "time-order", "line 5"),
        ("name", "day 10|day 9|day 8", "time-order", "`day 9` follows `day 10`"),
        ("year", "1990|1991|1991|1992", "repeated-time", "`1991` is also on line 3"),
        ("year", "1990|1991|1995|1996", "time-gap", "`1995` follows `1991`, a gap of 3 rows"),
        ("month", "2024-01|2024-02|2024-04|2024-05", "time-gap", "`step = \"1 month\"`"),
        ("date", &days(date(2024, 1, 1), 30, |day| day.day() != 10), "time-gap", "`step = \"1 day\"`"),
        ("date", &fortnight_off, "time-gap", "`step = \"1 business day\"`"),
        ("time", "0.1|0.45|2.7|2.9", "uneven-times", "`dt`"),
        ("date", "2024-02-28|2024-02-29|2024-02-30", "unreadable-time", "line 4"),
    ] {
        let text = table(header, labels);
        for warnings in
            [read(&text, &options()).unwrap().warnings().to_vec(), streamed(&text, &options()).unwrap().1]
        {
            assert_eq!(codes(&warnings), [code], "{labels}");
            assert!(warnings[0].message.contains(words), "{warnings:?}");
        }
        let ignored = DataOptions { time: Some("none".into()), ..options() };
        assert_eq!(read(&text, &ignored).unwrap().warnings(), []);
    }
    let (rows, warnings) = streamed(&table("date", "2024-01-03|2024-01-02|2024-01-01"), &options()).unwrap();
    assert_eq!((rows[0].observed[0], codes(&warnings), warnings[0].step), (0.0, vec!["time-order"], Some(1)));
}

#[test]
fn ordinary_times_draw_none() {
    let holidays = [date(2024, 1, 15), date(2024, 2, 19), date(2024, 3, 29), date(2024, 4, 1)];
    let trading = days(date(2024, 1, 2), 120, |day| is_weekday(day) && !holidays.contains(day));
    let from_sunday =
        days(date(2024, 1, 7), 40, |day| !matches!(day.weekday(), Weekday::Friday | Weekday::Saturday));
    let stopwatch: Vec<String> =
        (0..3000).map(|second| format!("{:02}:{:02}", second / 60, second % 60)).collect();
    let numbered: Vec<String> = (1..60).filter(|day| day % 7 < 5).map(|day| day.to_string()).collect();
    let sessions: Vec<String> =
        (0..21).map(|row| format!("2024-05-{} {}:30", 13 + row / 7, 9 + row % 7)).collect();
    for (header, labels) in [
        ("date", trading.as_str()),
        ("date", &from_sunday),
        ("day", &numbered.join("|")),
        ("time", &sessions.join("|")),
        ("date", "2024-03-15|2024-03-22|2024-03-28|2024-04-05|2024-04-12"),
        ("time", "1990.000|1990.083|1990.167|1990.250|1990.333"),
        ("date", "1990.09|1990.1|1990.11|1990.12|1991.01"),
        ("time", "23:58|23:59|00:00|00:01"),
        ("time", &stopwatch.join("|")),
        ("date", "2024-01-01|2024-01-15|2024-02-01|2024-02-15|2024-03-01"),
        ("month", "Nov|Dec|Jan|Feb"),
        ("week", "2014-W51|2014-W52|2014-W53|2015-W01|2015-W02"),
        ("id", "17|40|41|99"),
        ("name", "cy|bo|ann"),
        ("time", "2024-03-31 00:00|2024-03-31 01:00|2024-03-31 03:00|2024-03-31 04:00"),
    ] {
        let text = table(header, labels);
        let data = read(&text, &options()).unwrap();
        assert!(data.values(0).is_sorted() && data.warnings().is_empty(), "{labels}: {:?}", data.warnings());
        if !labels.starts_with("1990.09") {
            assert_eq!(streamed(&text, &options()).unwrap().1, [], "{labels}");
        }
    }
    let autumn =
        ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"].map(|time| format!("2024-10-27 {time}"));
    let data = assert_reads(&table("time", &autumn.join("|")), &options(), &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0]);
    assert_noted(&data, "line 5: took the jump of an hour");
    assert_eq!(data.warnings(), []);
    for file in std::fs::read_dir("data")
        .unwrap()
        .flatten()
        .filter(|file| file.path().extension() == Some("csv".as_ref()))
    {
        assert_eq!(Data::from_file(file.path(), &plain()).unwrap().warnings(), []);
    }
}

#[test]
fn day_and_month_are_doubted_only_where_it_matters() {
    let doubts = |labels: &str, options: &DataOptions| {
        let data = read(table("date", labels), options).unwrap();
        (
            codes(data.warnings()).contains(&"ambiguous-dates"),
            data.notes().join(" ").contains("can also be read"),
        )
    };
    assert_eq!(doubts("01/02/2024|01/03/2024|01/04/2024", &options()), (false, true));
    assert_eq!(doubts("01/02/2024|01/03/2024|01/04/2024", &with_dt()), (true, false));
    assert_eq!(doubts("01/02/2024|01/03/2024|01/04/2024", &with_step("1 month")), (false, true));
    assert_eq!(doubts("03/07/2024|09/01/2024|05/11/2024|02/04/2024", &options()), (true, false));
    assert_eq!(
        doubts(&(1..10).map(|day| format!("24/01/0{day}")).collect::<Vec<_>>().join("|"), &with_dt()),
        (true, false)
    );
    assert_eq!(doubts("01/02/2024|01/03/2024|01/13/2024", &with_dt()), (false, false));
}

#[test]
fn years_of_two_digits_keep_their_order_across_centuries() {
    let labels: Vec<String> = (1890..2021).map(|year| format!("15-Jun-{:02}", year % 100)).collect();
    let data = read(table("date", &labels.join("|")), &options()).unwrap();
    assert!(data.values(0).is_sorted() && data.warnings().is_empty());
    assert_reads(&table("date", "Jun-45|Jun-43|Jun-46|Jun-44"), &options(), &[1.0, 3.0, 0.0, 2.0]);
}

#[test]
fn several_series_in_one_table_are_named() {
    for (header, labels) in [
        ("year;site", "1990;a|1990;b|1991;a|1991;b"),
        ("year;site", "1990;7|1991;7|1992;7|1990;9|1991;9|1992;9"),
        ("site;t", "a;0|a;1|a;2|b;0|b;1|b;2"),
        ("site;date", "a;2024-01-13|a;2024-01-20|b;2024-01-15|b;2024-01-22"),
        ("site", "a|a|a|b|b|b"),
    ] {
        let text = table(header, labels);
        for options in [options(), with_dt()] {
            let data = read(&text, &options).unwrap();
            assert_eq!(codes(data.warnings()), ["several-series"], "{labels}");
            assert!(data.warnings()[0].message.contains("`sequence = site`"));
        }
        let data = read(&text, &DataOptions { sequence: Some("site".into()), ..options() }).unwrap();
        assert_eq!((data.sequences(), data.warnings()), (2, &[][..]));
    }
    let unnamed = read(table("year", &["1990|1991|1992|1993"; 2].join("|")), &with_dt()).unwrap();
    assert_eq!(codes(unnamed.warnings()), ["several-series"]);
}

#[test]
fn a_step_makes_missing_rows_before_the_transform() {
    let text = "date,u,y\n2024-05-21,3,9\n2024-05-16,1,1\n2024-05-17,2,4\n2024-05-22,4,16\n";
    let options = DataOptions {
        inputs: names(&["u"]),
        transform: Some(Transform::Diff),
        ..with_step("1 business day")
    };
    let data = assert_reads(text, &options, &[3.0, GAP, GAP, 7.0]);
    assert_eq!(data.times(0), ["2024-05-17", "2024-05-20", "2024-05-21", "2024-05-22"]);
    assert_eq!(shown(&clock(&data, &options)), shown(&[2., 1., 1., GAP, 1., 2., 3., 1., 3., 4., 1., 4.]));
    assert_eq!(data.place(0, 1, Some(1)), "step 1 (the row added for `2024-05-20`, column `u`)");

    for (labels, step, words) in [
        ("2024-05-17|2024-05-18", "business day", "line 3, column `t`: `2024-05-18` is at a weekend"),
        ("2024-05-17|2024-05-18", "1 month", "not a whole number of steps"),
        ("1|2.5", "1", "`2.5` follows `1`"),
        ("2|1", "1", "run backwards"),
        ("1|2", "1 day", "does not go with"),
        ("0|1e12", "1", "limit"),
        ("a|b", "1", "is not a number or a date"),
    ] {
        assert_refused(table("t", labels), &with_step(step), words);
        assert!(streamed(&table("t", labels), &with_step(step)).is_err(), "{labels}");
    }
    assert_refused("y\n1\n", &with_step("1"), "has no time column");
}

#[test]
fn lengths_and_times_are_the_same_from_a_file_and_a_pipe() {
    let from_start = |options| DataOptions {
        clock: ClockUse { dt: true, time: true, first_dt: true, has_own_dt: false, covariates: None },
        ..options
    };
    for (header, labels, options, expected) in [
        ("t", "1|1|3|3.5", with_dt(), &[2., 1., 0., 1., 2., 3., 0.5, 3.5][..]),
        ("t", "7", with_dt(), &[1., 7.]),
        ("t", "0|0.5|1.5", with_step("0.5"), &[0.5, 0., 0.5, 0.5, 0.5, 1., 0.5, 1.5]),
        ("date", "2024-01|2024-02|2024-03", with_dt(), &[31., 0., 31., 31., 29., 60.]),
        ("date", "2024Q1|2024Q3", with_step("1"), &[1., 0., 1., 1., 1., 2.]),
        ("time", "2024-01-01 00:00Z|2024-01-01 07:00+01:00", with_dt(), &[0.25, 0., 0.25, 0.25]),
        ("t", "5|3", DataOptions { time: Some("none".into()), ..with_dt() }, &[1., 0., 1., 1.]),
    ] {
        let (text, options) = (table(header, labels), from_start(options));
        let data = read(&text, &options).unwrap();
        assert_eq!((&clock(&data, &options)[..], data.warnings()), (expected, &[][..]), "{labels}");
        let (rows, warnings) = streamed(&text, &options).unwrap();
        assert_eq!(rows.iter().flat_map(|row| row.inputs.clone()).collect::<Vec<_>>(), expected, "{labels}");
        assert_eq!(rows.iter().flat_map(|row| row.time.clone()).collect::<Vec<_>>(), data.times(0));
        assert_eq!(warnings, []);
    }
    let falling = read(table("t", "5|3"), &with_dt()).unwrap();
    assert!(falling.for_model(&with_dt()).unwrap_err().to_string().contains("`3` follows `5`"));
    assert_eq!(clock(&read("y,t\n0,1\n0,4\n", &with_dt()).unwrap(), &with_dt()), [3., 1., 3., 4.]);
    let unnamed = read(table("secs", "0|1|5|6"), &with_dt()).unwrap();
    assert_eq!(codes(unnamed.warnings()), ["no-time-column"]);
    let given = Data::from_slice(&[0.0; 3], 1).unwrap().with_times(&[1.0, 3.0, 3.5]).unwrap();
    assert_eq!(clock(&given, &with_dt()), [2., 1., 2., 3., 0.5, 3.5]);
    assert!(given.with_times(&[1.0, 0.0, 2.0]).is_err());
}

#[test]
fn a_future_is_matched_by_time_or_refused() {
    let future = |labels: &str, options: DataOptions, text: &str| {
        let options = DataOptions { inputs: names(&["u"]), ..options };
        let data = read(table("date;u", &labels.replace('|', ";0|").replace('.', ";0")), &options)?;
        let data = data.with_future_from(
            &crate::data::DataSource::Bytes("next.csv".into(), text.into()),
            2,
            &options,
        )?;
        Ok::<_, crate::Error>([0, 1].map(|ahead| data.row_ahead(&options, 0, ahead, &[]).unwrap()).concat())
    };
    let (daily, weekly) = ("2024-01-01|2024-01-02.", "2023-12-20|2023-12-27.");
    let calendar: String = (1..=12).rev().map(|day| format!("{day}/1/2024,{day}\n")).collect();
    let calendar = format!("day,u\n{calendar}");
    assert_eq!(future(daily, options(), &calendar).unwrap(), [3.0, 4.0]);
    assert_eq!(future(weekly, options(), &calendar).unwrap(), [3.0, 10.0]);
    assert_eq!(
        future("2023-12-29|2024-01-02|2024-01-03|2024-01-04.", options(), &calendar).unwrap(),
        [5.0, 8.0]
    );
    assert_eq!(future(daily, options(), ",u\n0,7\n1,8\n2,9\n").unwrap(), [7.0, 8.0]);
    assert_eq!(
        future(daily, with_dt(), "date,u\n2024-01-04,7\n2024-01-09,8\n").unwrap(),
        [7., 2., 3., 8., 5., 8.]
    );
    assert_eq!(future(daily, with_dt(), "u\n7\n8\n").unwrap(), [7., 1., 2., 8., 1., 3.]);
    for (text, words) in [
        ("date,u\n2024-01-04,1\n2024-01-05,1\n", "no row for `2024-01-03`, which step 1"),
        ("date,u\n2024-01-02,1\n2024-01-03,1\n", "no row for `2024-01-04`, which step 2"),
        ("date,u\n2024-01-03,1\n2024-01-03,2\n2024-01-04,1\n", "line 3: `2024-01-03` is also on line 2"),
        ("date,u\n2024-01-03,1\n2024-01-04,\n", "line 3, column `u`"),
        ("date,u\n1,1\n2,1\n", "like those of the data"),
        ("u\n1\n", "inputs for only 1"),
    ] {
        let message = future(daily, options(), text).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}

const FORMATS: [&str; 14] = [
    "%Y-%m-%d",
    "%Y/%-m/%-d",
    "%Y%m%d",
    "%d.%m.%Y",
    "%-d/%-m/%Y",
    "%m/%d/%Y",
    "%-m/%-d/%y",
    "%d-%b-%y",
    "%B %-d, %Y",
    "%A, %-d %B %Y",
    "%G-W%V-%u",
    "%Y-%m-%dT00:00:00Z",
    "%Y-%m-%d 05:30:00+05:30",
    "%m/%d/%Y 12:00:00 AM",
];

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_spelling_and_the_order_of_dates_never_change_what_the_model_sees(
        start in 0..12_000_i32,
        (moves, order) in proptest::collection::vec(1..9_i32, 15..40).prop_flat_map(|moves| {
            let rows: Vec<usize> = (0..moves.len()).collect();
            let backwards = rows.iter().rev().copied().collect();
            (Just(moves), prop_oneof![Just(rows.clone()), Just(backwards), Just(rows).prop_shuffle()])
        }),
        format in proptest::sample::select(&FORMATS[..]),
        is_stepped: bool,
    ) {
        let offsets: Vec<i32> = moves.iter().scan(0, |sum: &mut i32, step: &i32| Some(std::mem::replace(sum, *sum + step))).collect();
        let day = |row: usize| date(1985, 1, 1) + (start + offsets[row]).days();
        let rows = order.iter().map(|&row| format!("\"{}\",{}\n", day(row).strftime(format), row * row));
        let text = format!("date,y\n{}", rows.collect::<String>());
        let options = if is_stepped { with_step("1 day") } else { with_dt() };
        let options = DataOptions { transform: Some(Transform::Diff), ..options };
        let data = read(&text, &options).unwrap();

        let (mut values, mut ticks) = (Vec::new(), Vec::new());
        for row in 1..moves.len() {
            let (from, to) = (offsets[row - 1], offsets[row]);
            for time in if is_stepped { from + 1 } else { to }..=to {
                values.push(if is_stepped && to - from > 1 { GAP } else { (2 * row - 1) as f64 });
                ticks.extend([if is_stepped { 1 } else { to - from }, time].map(f64::from));
            }
        }
        prop_assert_eq!(shown(data.values(0)), shown(&values), "{}", text);
        prop_assert_eq!(clock(&data, &options), ticks, "{}", text);
        prop_assert_eq!(data.warnings(), []);
    }

    #[test]
    fn any_labels_are_read_whole_or_refused(
        labels in proptest::collection::vec("(2024|99|31|0|7|12|[-/.:T QW]|May|pm|Z|\\+01|é){1,7}", 1..5),
        step in proptest::sample::select(&["", "1", "1 month", "1 business day", "5 hours"][..]),
    ) {
        let text = table("date", &labels.join("|"));
        let options = if step.is_empty() { with_dt() } else { with_step(step) };
        if let Ok(data) = read(&text, &options).and_then(|data| data.for_model(&options)) {
            prop_assert!(data.inputs(0).chunks(2).all(|tick| tick[0] >= 0.0 && tick[1].is_finite()));
            prop_assert_eq!(data.times(0).len(), data.steps());
            data.time_label(0, data.steps() + 5);
        }
        if let Ok(rows) = RowReader::new(text.as_bytes(), "pipe", &options) {
            prop_assert!(rows.take(50).flatten().all(|row| row.inputs[0] >= 0.0));
        }
    }
}
