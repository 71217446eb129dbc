use std::path::Path;

use super::*;
use crate::data::{Split, Transform, read_bytes, read_text};
use crate::error::ErrorKind;

pub(super) const ROLLS: &str = r#"{"train": [[[60]]], "test": [[[21, 108], []], [[22]]]}"#;

pub(super) fn npy(
    descr: &str,
    fortran: &str,
    shape: &str,
    elements: impl IntoIterator<Item = u8>,
) -> Vec<u8> {
    let header = format!("{{'descr': '{descr}', 'fortran_order': {fortran}, 'shape': {shape}, }}\n");
    [b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes()]
        .concat()
        .into_iter()
        .chain(elements)
        .collect()
}

#[test]
fn arrays_are_read_in_any_order_and_type() {
    let values = [0.1, -2.5, GAP, 1e-300, 1.234, 7.0];
    let data =
        read(npy("<f8", "False", "(3, 2)", values.into_iter().flat_map(f64::to_le_bytes)), &plain()).unwrap();
    assert_eq!((shown(data.values(0)), data.steps()), (shown(&values), 3));
    let columns_first =
        npy(">i2", "True", "(3, 2)", [5, -1, 3, 300, 0, 9].into_iter().flat_map(i16::to_be_bytes));
    assert_eq!(read(columns_first, &plain()).unwrap().values(0), [5.0, 300.0, -1.0, 0.0, 3.0, 9.0]);
    let vector = npy("<f4", "False", "(1,)", 0.1_f32.to_le_bytes());
    assert_eq!(read(vector, &observing(&["volume"])).unwrap().values(0), [f64::from(0.1_f32)]);
    let cube = read(npy("|u1", "False", "(2, 1, 2)", [9, 8, 7, 6]), &plain()).unwrap();
    assert_eq!((cube.sequences(), cube.values(1)), (2, &[7.0, 6.0][..]));
}

#[test]
fn a_bad_array_is_refused() {
    assert_refused(npy("<f8", "False", "(1,)", f64::INFINITY.to_le_bytes()), &plain(), "row 1, column");
    assert_refused(npy("<f8", "False", "(99999999999, 99999999999)", [0; 8]), &plain(), "cut short");
    assert_refused(npy("<c16", "False", "(1,)", [0; 16]), &plain(), "`<c16`");
    assert_refused(npy("<f8", "False", "(0, 2)", []), &plain(), "is empty");
    assert_refused(b"\x93NUMPY\x01", &plain(), "damaged");
}

#[test]
fn piano_rolls_become_keys_that_are_down() {
    let down = |values: &[f64]| (0..values.len()).filter(|&at| values[at] == 1.0).collect::<Vec<_>>();
    let data = read(format!("\u{feff}\n{ROLLS}"), &plain()).unwrap();
    assert_eq!(
        (data.steps(), data.columns().len(), data.splits()),
        (3, 88, &[Split::Train, Split::Test][..])
    );
    assert_eq!((down(data.values(0)), down(data.values(1))), (vec![0, 87], vec![1]));
    let split = |split| DataOptions { split: Some(split), ..plain() };
    assert_eq!(down(read(ROLLS, &split(Split::Train)).unwrap().values(0)), [39]);
    assert_reads(ROLLS, &observing(&["note108", "note22"]), &[1.0, 0.0, 0.0, 0.0]);
    assert_refused(ROLLS, &split(Split::Valid), "choose train or test");
    assert_refused(r#"{"test": [[[60], [109]]]}"#, &plain(), "piece 0 of `test`, step 1: 109");
    assert_refused(r#"{"test": [[]]}"#, &plain(), "has no steps");
    assert_refused(r#"{"test": [[60]]}"#, &plain(), "line 1 column");
}

#[test]
fn slices_are_checked_and_take_inputs() {
    let bare = Data::from_sequences(&[&[1.0, GAP, 3.0, 4.0], &[5.0, 6.0]], 2).unwrap();
    let data =
        bare.clone().with_input("u", &[1.0, 2.0, 3.0]).unwrap().with_input("v", &[7.0, 8.0, 9.0]).unwrap();
    assert_eq!((data.inputs(0), data.inputs(1)), (&[1.0, 7.0, 2.0, 8.0][..], &[3.0, 9.0][..]));
    assert_eq!(data.place(1, 0, Some(1)), "step 0 of sequence 1 (column `y1`)");
    assert!(bare.input_names().is_empty());
    for (name, values) in [("u", &[0.0; 3][..]), ("w", &[0.0; 2]), ("w", &[0.0, f64::INFINITY, 0.0])] {
        assert_eq!(data.clone().with_input(name, values).unwrap_err().kind(), ErrorKind::Data);
    }
    for (values, columns) in [(&[][..], 1), (&[1.0], 0), (&[1.0; 3], 2), (&[f64::INFINITY], 1)] {
        assert_eq!(Data::from_slice(values, columns).unwrap_err().kind(), ErrorKind::Data);
    }
}

#[test]
fn files_are_decoded_and_held_to_their_limit() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.toml");
    assert_eq!(read_bytes(&path, 8).unwrap_err().kind(), ErrorKind::Io);
    std::fs::write(&path, b"a\r\n\xe9\r\rb\n").unwrap();
    assert_eq!(read_text(&path, 8).unwrap(), "a\né\n\nb\n");
    assert_eq!(read_bytes(&path, 7).unwrap_err().kind(), ErrorKind::Limit);
}

#[test]
fn the_nile_has_a_hundred_years() {
    let data = read(include_bytes!("../../../data/nile.csv"), &plain()).unwrap();
    assert_eq!((data.steps(), data.values(0).iter().sum::<f64>()), (100, 91_935.0));
    assert_eq!(data.place(0, 3, Some(0)), "step 3 (f.csv line 5, column `volume`)");
}

#[test]
#[ignore = "needs the folder VMPF_DATA"]
fn the_papers_files_are_read_as_they_are() {
    let folder = std::env::var("VMPF_DATA").expect("VMPF_DATA names the data folder");
    let open =
        |name: &str, options: &DataOptions| Data::from_file(Path::new(&folder).join(name), options).unwrap();
    let options =
        DataOptions { exclude: names(&["RXI_N.M.VE"]), transform: Some(Transform::LogReturns), ..plain() };
    for (name, month, ratio) in
        [("FRB_H10.csv", "2011-05", 1.0675 / 1.0588), ("FRB_H10_2007_2017.csv", "2007-10", 0.8996 / 0.8461)]
    {
        let data = open(name, &options);
        assert_eq!((data.steps(), data.columns().len(), data.times(0)[0].as_str()), (119, 22, month));
        assert!((data.values(0)[0] - f64::ln(ratio)).abs() < 1e-15);
    }
    assert_eq!(open("pound_dollar.csv", &plain()).steps(), 945);
    let chorales = open("music/jsb.json", &plain());
    assert_eq!((chorales.sequences(), chorales.steps()), (77, 4725));
}
