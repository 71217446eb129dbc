use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::formats::{ROLLS, npy};
use super::*;
use crate::data::file::parse_array;
use crate::data::{RowReader, Transform};

const PIECES: [&str; 32] = [
    ",", ",", ";", "\t", " ", "\n", "\n", "\n", "\r", "\"", "#", "1", "2", "0", ".", "-", "1,234", "NA",
    "inf", "y", "u", "year", "é", "2020-01", "Source: ", "sep=", ":", "(", ")", "step,x0,", "\u{feff}", "\0",
];

/// Whatever a reader accepts is whole: no empty sequence, no infinity, and labels and inputs for each step.
fn assert_sound(bytes: &[u8]) {
    let every_option = DataOptions {
        inputs: names(&["u"]),
        sequence: Some("year".into()),
        transform: Some(Transform::LogReturns),
        ..plain()
    };
    for options in [plain(), observing(&["y"]), every_option] {
        if let Ok(data) = read(bytes, &options) {
            for sequence in 0..data.sequences() {
                let steps = data.length(sequence);
                assert!(steps > 0 && data.values(sequence).iter().all(|value| !value.is_infinite()));
                assert_eq!(data.inputs(sequence).len(), steps * data.input_names().len());
                assert_eq!(data.times(sequence).len(), data.time_column().map_or(0, |_| steps));
            }
        }
        if let Ok(rows) = RowReader::new(bytes, "pipe", &options) {
            let width = rows.columns().len();
            rows.flatten().for_each(|row| assert_eq!(row.observed.len(), width));
        }
    }
    if let Ok((shape, values)) = parse_array(bytes, "A.csv") {
        assert!(
            values.len() == shape.iter().product::<usize>() && values.iter().all(|value| value.is_finite())
        );
    }
}

fn grids() -> impl Strategy<Value = Vec<Vec<f64>>> {
    let value = prop_oneof![8 => -1e6..1e6, 1 => Just(GAP), 1 => (-999..999).prop_map(f64::from)];
    (1..5_usize).prop_flat_map(move |width| vec(vec(value.clone(), width), 1..12))
}

/// A header, then each row under a year if `dated`.
fn cells(grid: &[Vec<f64>], dated: bool) -> Vec<Vec<String>> {
    let header =
        dated.then(|| "year".into()).into_iter().chain((0..grid[0].len()).map(|column| format!("y{column}")));
    let rows = grid.iter().zip(1871..).map(|(row, year)| {
        dated.then(|| format!("{year}")).into_iter().chain(row.iter().map(f64::to_string)).collect()
    });
    std::iter::once(header.collect()).chain(rows).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_saved_table_reads_back_from_a_file_and_a_pipe(
        grid in grids(),
        dated: bool,
        (delimiter, mark) in select(&[(",", "."), (", ", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", ".")][..]),
        end in select(&["\n", "\r\n", "\r"][..]),
        above in select(&["", "\u{feff}", "A title\n\n", "# note\n"][..]),
        below in select(&["", "\n\n", "\nSource: a survey\n"][..]),
    ) {
        let lines: Vec<String> = cells(&grid, dated).iter().map(|row| row.join(delimiter).replace('.', mark)).collect();
        let text = format!("{above}{}{below}", lines.join("\n")).replace('\n', end);
        let observed = (0..grid[0].len()).map(|column| format!("y{column}")).collect();
        let options = DataOptions { observed: Some(observed), ..plain() };
        assert_reads(&text, &options, &grid.concat());
        let rows = RowReader::new(text.as_bytes(), "pipe", &options).unwrap();
        prop_assert_eq!(shown(&rows.flat_map(|row| row.unwrap().observed).collect::<Vec<_>>()), shown(&grid.concat()));
    }

    #[test]
    fn a_bad_cell_anywhere_is_reported_with_its_line(
        grid in grids(),
        dated: bool,
        (row, column) in any::<(Index, Index)>(),
        bad in select(&["inf", "#VALUE!", "12kg", "?", "oops"][..]),
    ) {
        let mut table = cells(&grid, dated);
        let (row, column) = (1 + row.index(grid.len()), column.index(grid[0].len()));
        table[row][usize::from(dated) + column] = bad.into();
        // A last row of numbers shows every column to be one of numbers.
        table.push(vec!["2000".into(); table[0].len()]);
        let text = table.iter().map(|row| row.join(",") + "\n").collect::<String>();
        assert_refused(text, &plain(), &format!("line {}, column `y{column}`", row + 1));
    }

    #[test]
    fn any_text_is_read_whole_or_refused(pieces in vec(select(&PIECES[..]), 0..40)) {
        assert_sound(pieces.concat().as_bytes());
    }

    #[test]
    fn a_damaged_file_is_read_whole_or_refused(
        mut bytes in prop_oneof![
            select(&SAVED_FORMS[..]).prop_map(|text| text.as_bytes().to_vec()),
            Just(ROLLS.as_bytes().to_vec()),
            Just(npy("<f2", "True", "(2, 3, 2)", 0..24)),
        ],
        damage in vec(any::<(Index, Option<u8>)>(), 1..4),
    ) {
        for (at, byte) in damage {
            let at = at.index(bytes.len());
            bytes.splice(at..=at, byte);
        }
        assert_sound(&bytes);
    }
}
