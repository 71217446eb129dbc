//! Workbooks and gzip files.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::*;
use crate::data::{gzip, workbook};
use crate::error::ErrorKind;

const NILE: &[u8] = include_bytes!("../../../tests/cases/files/nile.xlsx");

fn packed(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The least that makes a workbook of one sheet with these rows.
fn book(rows: &str) -> Vec<u8> {
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |role: &str, target: &str| {
        format!(
            r#"<Relationships><Relationship Id="a" Type="{kind}/{role}" Target="{target}"/></Relationships>"#
        )
    };
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (path, text) in [
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/s.xml")),
        ("xl/workbook.xml", r#"<workbook><sheets><sheet name="S" r:id="a"/></sheets></workbook>"#.into()),
        ("xl/worksheets/s.xml", format!("<worksheet><sheetData>{rows}</sheetData></worksheet>")),
    ] {
        archive.start_file(path, SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn on_sheet(sheet: &str) -> DataOptions {
    DataOptions { sheet: Some(sheet.into()), ..plain() }
}

#[test]
fn a_gzip_file_is_what_it_holds() {
    let (head, rest) = SAVED_FORMS[0].as_bytes().split_at(20);
    let bytes = [packed(head), packed(rest)].concat();
    assert_eq!(read(&bytes, &plain()).unwrap().values(0), FLOWS);
    assert_eq!(read(packed(formats::ROLLS.as_bytes()), &plain()).unwrap().sequences(), 2);
    assert_refused(&bytes[..bytes.len() - 9], &plain(), "cut short");
}

#[test]
fn a_workbook_gives_its_sheets() {
    let nile = read(include_bytes!("../../../data/nile.csv"), &plain()).unwrap();
    let data = read(NILE, &plain()).unwrap();
    assert_eq!(
        (data.values(0), data.times(0)[0].as_str(), data.warnings()),
        (nile.values(0), "1921-01-01", &[][..])
    );
    assert_noted(&data, "took the sheet `Flow` of `About`, `Flow`, `First ten`");
    assert_eq!(data.place(0, 0, Some(0)), "step 0 (f.csv (sheet `Flow`) row 103, column `volume`)");
    for sheet in ["first ten", "3"] {
        assert_eq!(read(NILE, &on_sheet(sheet)).unwrap().values(0), &nile.values(0)[..10]);
    }
    assert_refused(NILE, &on_sheet("Flaw"), "did you mean `Flow`?");
    assert_refused(&NILE[..NILE.len() / 2], &plain(), "damaged workbook");

    let cell = |place: &str, kind: &str, value: &str| {
        format!(r#"<row><c r="{place}" t="{kind}"><v>{value}</v></c></row>"#)
    };
    let rows = [
        cell("B2", "str", "y, net"),
        cell("B3", "n", "1.234"),
        cell("B5", "e", "#N/A"),
        cell("B6", "b", "1"),
    ];
    let data = read(book(&rows.concat()), &observing(&["y, net"])).unwrap();
    assert_eq!(shown(data.values(0)), shown(&[1.234, GAP, GAP, 1.0]));
    let censored = [cell("A1", "str", "y"), cell("A2", "str", "&lt;0,5"), cell("A3", "n", "1.25")];
    let data = read(book(&censored.concat()), &plain()).unwrap();
    assert_eq!((data.values(0), data.limits(0)[0]), (&[-f64::INFINITY, 1.25][..], 0.5));
    assert_refused(book(&(cell("A1", "str", "y") + &cell("A2", "str", "1.234"))), &plain(), "is ambiguous");
    assert_refused(book(&(rows.concat() + &cell("B7", "e", "#DIV/0!"))), &plain(), "row 7, column `y, net`");
}

#[test]
fn the_limit_is_on_the_size_after_unpacking() {
    const LIMIT: u64 = 1 << 16;
    let zeros = packed(&[b'0'; LIMIT as usize]);
    assert!(gzip::unpack(&zeros, "f", LIMIT).is_ok());
    // Only the last member's size is stated at the end.
    for bytes in [packed(&[b'0'; LIMIT as usize + 1]), [zeros, packed(b"0")].concat()] {
        assert_eq!(gzip::unpack(&bytes, "f", LIMIT).unwrap_err().kind(), ErrorKind::Limit);
    }
    let number = |place: &str| format!(r#"<row><c r="{place}"><v>1</v></c></row>"#);
    for rows in [" ".repeat(LIMIT as usize), number("A1") + &number("XFD1048576")] {
        assert_eq!(workbook::read(&book(&rows), "f", None, LIMIT).err().unwrap().kind(), ErrorKind::Limit);
    }
    // The sizes in the archive's directory, and in each part's own header, are made to say 1.
    let mut lying = book(&" ".repeat(LIMIT as usize));
    for (signature, offset) in [(b"PK\x03\x04", 22), (b"PK\x01\x02", 24)] {
        let start = lying.windows(4).rposition(|window| window == signature).unwrap();
        lying[start + offset..][..4].copy_from_slice(&1_u32.to_le_bytes());
    }
    assert!(workbook::read(&lying, "f", None, LIMIT).err().unwrap().to_string().contains("damaged"));
}
