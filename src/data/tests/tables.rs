use super::*;
use crate::data::Transform;
use crate::data::file::parse_array;

#[test]
fn every_saved_form_gives_the_clean_result() {
    let needing_a_look_ahead = [
        "1871,1120.5\n1872,963\n1873,1210.25\n",
        "Nile\n\n1871 1120.5\n1872 963\n1873 1210.25\n",
        "Station,Aswan\nRows,3\n\nyear,volume\n1871,1120.5\n1872,963\n1873,1210.25\n",
        "Nile flow, 1871\nyear,volume\n1871,1120.5\n1872,963\n1873,1210.25\n",
        "volume\n1120,5\n963\n1210,25\n",
    ];
    for text in SAVED_FORMS.iter().chain(&needing_a_look_ahead) {
        assert_reads(text, &plain(), &FLOWS);
        assert_reads(text, &observing(&["volume"]), &FLOWS);
    }
}

#[test]
fn encodings_are_recognised() {
    let text = "année;débit\r\n1871;1,5\r\n";
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{text}");
    let legacy: Vec<u8> = text.chars().map(|c| c as u8).collect();
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        for bytes in [utf16(text, order), utf16(&marked, order), legacy.clone()] {
            assert_eq!(read(bytes, &observing(&["DÉBIT"])).unwrap().values(0), [1.5]);
        }
    }
    assert_noted(&read(legacy, &plain()).unwrap(), "Windows-1252");
    assert_refused(b"\xff\xfey\0\n\0z", &plain(), "UTF-16");
    assert_refused(b"\xff\xfe\0\0y\0\0\0", &plain(), "UTF-32");
    assert_refused(b"PK\x03\x04...", &plain(), "save the table as CSV");
}

#[test]
fn missing_values_keep_their_steps() {
    assert_reads(
        "t,y\n0,\n1,NA\n2,NaN\n3,ND\n4,.\n5,#N/A\n6,1\n",
        &plain(),
        &[GAP, GAP, GAP, GAP, GAP, GAP, 1.0],
    );
    assert_noted(
        &assert_reads("y\n\n\n0.3\n\n2\n\n", &plain(), &[GAP, GAP, 0.3, GAP, 2.0]),
        "took 3 empty lines",
    );
    assert_reads("y\n1\n\"\"\n", &plain(), &[1.0, GAP]);
    assert_reads("a,b\n,\n1,\n\n,2\n,\n", &plain(), &[GAP, GAP, 1.0, GAP, GAP, 2.0]);
    assert_reads("name,y\nann,NA\nbo,\ncy,2\ndi,\n", &plain(), &[GAP, GAP, 2.0, GAP]);
    assert_noted(&assert_reads("y\nNA\nNA\n", &plain(), &[GAP, GAP]), "every value is missing in `y`");
}

#[test]
fn a_bad_cell_is_never_taken_for_a_title_or_a_footer() {
    for (text, expected) in [
        ("year,v\n1871,oops\n1872,2\n", "line 2, column `v`: `oops`"),
        ("year,v\n1871,1\n1872,oops\n", "line 3, column `v`: `oops`"),
        ("year v\n1871 oops\n1872 2\n", "line 2, column `v`: `oops`"),
        ("1871 oops\n1872 2\n", "line 1"),
        ("v\noops\n2\n", "line 2, column `v`: `oops`"),
        ("v\n1\noops\n", "line 3, column `v`: `oops`"),
        ("v\n1\nabout 2\n", "line 3, column `v`: `about 2`"),
        ("about 1.5\n2\n", "line 1, column `column1`"),
        ("v\n#DIV/0!\n2\n", "line 2, column `v`"),
        ("inf\n2\n", "line 1, column `column1`: `inf` is not a finite"),
        ("v\n1e999\n", "not a finite"),
        ("a,b\noops,1\n2,3\n", "line 2, column `a`: `oops`"),
        ("a,b\nNaN,12kg\n2,3\n", "line 2, column `b`: `12kg`"),
        ("a,b\noops,NaN\n2,3\n", "line 2, column `a`: `oops`"),
        ("a,b\n1,0.1466-\n2,0.5-\n", "line 2, column `b`: `0.1466-`"),
        ("a,b\n1,oops\n2,3\n", "line 2, column `b`: `oops`"),
        ("a,b\n1,2\noops,oops\n", "line 3, column `a`: `oops`"),
        ("name,v\nann,oops\nbo,3\n", "line 2, column `v`: `oops`"),
        ("name,v\nann,1\nbo,no value here\n", "line 3, column `v`"),
        ("year,v\n1871,1\nTotal,1\n", "line 3, column `year`: `Total`"),
        ("year,v\n1871,1\nthe gauge was moved\n1872,2\n", "line 3: `the gauge was moved`"),
        ("year,v\n1871,1\n1872\n", "line 3 has 1 cell but the header has 2"),
        ("year,v\n1871\n1872,1\n", "line 2 has 1 cell"),
        ("year,v\n1871,1,5\n", "line 2 has 3 cells"),
        ("year,v\n1871,\"1\n1872,2\n", "line 2: a quotation mark"),
        ("year,v\n", "no rows of numbers"),
        ("\n", "is empty"),
    ] {
        assert_refused(text, &plain(), expected);
    }
}

#[test]
fn an_ambiguous_number_needs_evidence() {
    assert_refused("t,v\n0,\"1,234\"\n1,963\n", &plain(), "`1,234` is ambiguous");
    assert_refused("t;v\n0;1.234\n1;963\n", &plain(), "`1.234` is ambiguous");
    assert_refused("t;v\n0;1.234\n1;9,5\n", &plain(), "`1.234` is ambiguous");
    assert_refused("v\n1,234\n963\n", &plain(), "`1,234` is ambiguous");
    assert_refused("v\n1,5\n7,25\n", &plain(), "`1,5` under `v` is ambiguous");
    assert_refused("t;v\n0;1,5\n1;2.5\n", &plain(), "another decimal mark");
    assert_reads("t;v\n0;1,234\n1;0,567\n", &plain(), &[1.234, 0.567]);
    assert_reads("t;v\n0;1.234\n1;2.5\n", &plain(), &[1.234, 2.5]);
    assert_reads("v\n1,5\n-0,25\n", &plain(), &[1.5, -0.25]);
    assert_reads("sep=;\nv\n1,5\n7,25\n", &plain(), &[1.5, 7.25]);
    assert_reads("v\n1,5\n7,25\n", &observing(&["v"]), &[1.5, 7.25]);
}

#[test]
fn time_labels_are_found_and_can_be_overridden() {
    let data = assert_reads("Year,Month,v\n1871,1,5\n1871,2,6\n", &plain(), &[5.0, 6.0]);
    assert_eq!((data.time_column(), data.times(0)), (Some("Year"), &names(&["1871", "1871"])[..]));
    assert_noted(&data, "left out as labels: `Month`");
    assert_reads("year\n1871\n1872\n", &plain(), &[1871.0, 1872.0]);
    assert_reads("a,b\n1,5\n2,6\n3,7\n", &plain(), &[1.0, 5.0, 2.0, 6.0, 3.0, 7.0]);
    let counted: String = (0..8).map(|row| format!("{},0.5\n", 10 * row)).collect();
    assert_eq!(assert_reads(&format!("k,v\n{counted}"), &plain(), &[0.5; 8]).time_column(), Some("k"));
    let monthly: String = (0..9).map(|row| format!("{:.3},0.5\n", 1990.0 + f64::from(row) / 12.0)).collect();
    assert_eq!(assert_reads(&format!("when,v\n{monthly}"), &plain(), &[0.5; 9]).time_column(), Some("when"));
    assert_eq!(read(format!("when,v\n{monthly}1990.76,0.5\n"), &plain()).unwrap().columns(), ["when", "v"]);
    assert_reads("date,1,5\n2020-01,7,8\n", &plain(), &[7.0, 8.0]);

    let options = DataOptions { exclude: names(&["year"]), ..observing(&["v", "year"]) };
    assert_eq!(assert_reads("year,v\n1871,5\n", &options, &[5.0, 1871.0]).time_column(), None);
}

#[test]
fn a_simulation_gives_only_its_observations() {
    let text = "step,x0,x1,y0,count\n0,1,2,3,4\n";
    assert_noted(&assert_reads(text, &plain(), &[3.0, 4.0]), "hidden state: `x0`, `x1`");
    assert_reads(text, &observing(&["x1"]), &[2.0]);
    assert_reads("step,x0,x1\n0,1,2\n", &plain(), &[1.0, 2.0]);
}

#[test]
fn a_wrong_name_gets_the_nearest() {
    let text = "year,volume,a,a\n1871,1,2,3\n";
    assert_refused(text, &observing(&["volme"]), "did you mean `volume`?");
    assert_refused(text, &DataOptions { exclude: names(&["yaer"]), ..plain() }, "did you mean `year`?");
    assert_refused(text, &observing(&["a"]), "columns 3 and 4");
    assert_refused(text, &observing(&["volume", "Volume"]), "named twice");
    assert_refused("0.5,1.5\n", &observing(&["volume"]), "has no header");
}

#[test]
fn transforms_stay_within_sequences_and_keep_rows_aligned() {
    let text = "site,t,u,v\na,0,10,1\nb,0,20,5\na,1,11,4\nb,1,21,3\na,2,12,NA\na,3,13,8\na,4,14,2\n";
    let with = |transform| DataOptions {
        inputs: names(&["U"]),
        sequence: Some("site".into()),
        transform: Some(transform),
        ..plain()
    };
    let data = assert_reads(text, &with(Transform::Diff), &[3.0, GAP, GAP, -6.0]);
    assert_eq!(
        (data.values(1), data.inputs(1), data.sequence_name(1)),
        (&[-2.0][..], &[21.0][..], Some("b"))
    );
    assert_eq!(
        (data.inputs(0), data.times(0)),
        (&[11.0, 12.0, 13.0, 14.0][..], &names(&["1", "2", "3", "4"])[..])
    );
    assert_eq!((data.steps(), data.longest(), data.input_names()), (5, 4, &names(&["U"])[..]));
    assert_eq!(data.place(1, 0, Some(0)), "step 0 of sequence `b` (f.csv line 5, column `v`)");
    let returns = read(text, &with(Transform::LogReturns)).unwrap();
    assert!((returns.values(1)[0] - 0.6_f64.ln()).abs() < 1e-15);
    assert!((read(text, &with(Transform::Log)).unwrap().values(1)[1] - 3_f64.ln()).abs() < 1e-15);

    assert_refused(
        "site,u,v\na,1,2\na,1,0\n",
        &with(Transform::Log),
        "line 3, column `v`: the transform `log`",
    );
    assert_refused("site,u,v\na,1,2\na,1,3\nb,1,2\n", &with(Transform::Diff), "sequence `b` has one row");
    assert_refused("site,u,v\na,1,1e308\na,1,-1e308\n", &with(Transform::Diff), "overflows");
    assert_refused("site,u,v\na,1,2\n,1,3\n", &with(Transform::None), "in no sequence");
}

#[test]
fn a_matrix_keeps_every_column_of_numbers() {
    let expected = (vec![4, 2], vec![1.0, 5.0, 2.0, 6.0, 3.0, 7.0, 4.0, 8.0]);
    for text in [
        "1,5\n2,6\n3,7\n4,8\n",
        "t u\n1 5\n2 6\n3 7\n4 8",
        ",0,1\n0,1,5\n1,2,6\n2,3,7\n3,4,8\n",
        "\"\",\"V1\",\"V2\"\n\"1\",1,5\n\"2\",2,6\n\"3\",3,7\n\"4\",4,8\n",
    ] {
        assert_eq!(parse_array(text.as_bytes(), "A.csv").unwrap(), expected, "{text}");
    }
    assert!(parse_array(b"1,2\n3,\n", "A.csv").unwrap_err().to_string().contains("line 2, column `column2`"));
}

#[test]
fn a_table_past_a_limit_is_refused() {
    assert_refused("0.5,".repeat(4097) + "1", &plain(), "limit of 4096");
    assert_refused("1".repeat(5 << 20), &plain(), "longer than the limit");
}
