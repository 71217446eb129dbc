use std::cell::Cell;
use std::io::{self, BufReader, Read};

use super::*;
use crate::data::{RowReader, Transform};
use crate::error::ErrorKind;

fn stream(text: &str, options: &DataOptions) -> Result<Vec<f64>> {
    let rows = RowReader::new(text.as_bytes(), "pipe", options)?.collect::<Result<Vec<_>>>()?;
    Ok(rows.into_iter().flat_map(|row| row.observed).collect())
}

#[test]
fn a_pipe_reads_the_saved_forms() {
    for text in SAVED_FORMS {
        assert_eq!(stream(text, &plain()).unwrap(), FLOWS, "{text:?}");
    }
    assert_eq!(stream("1871,5\n1872,6\n", &observing(&["volume"])).unwrap(), [5.0, 6.0]);
    assert_eq!(shown(&stream("y\n1\n\n2\n\n", &plain()).unwrap()), shown(&[1.0, GAP, 2.0]));
}

/// Gives one line a read, and counts the reads.
struct Pipe<'a> {
    lines: &'a [String],
    sent: &'a Cell<usize>,
}

impl Read for Pipe<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let line = self.lines.get(self.sent.replace(self.sent.get() + 1));
        line.map_or("", String::as_str).as_bytes().read(buffer)
    }
}

#[test]
fn a_row_is_yielded_before_the_next_line_is_asked_for() {
    for end in ["\n", "\r\n", "\r"] {
        let lines = ["A title", "t,u,y", "0,7,1", "1,8,4", "2,9,9"].map(|line| format!("{line}{end}"));
        let sent = Cell::new(0);
        let options = DataOptions { inputs: names(&["u"]), transform: Some(Transform::Diff), ..plain() };
        let mut rows =
            RowReader::new(BufReader::new(Pipe { lines: &lines, sent: &sent }), "pipe", &options).unwrap();
        assert_eq!((sent.get(), rows.columns(), rows.time_column()), (3, &names(&["y"])[..], Some("t")));
        for (lines_sent, time, input, change) in [(4, "1", 8.0, 3.0), (5, "2", 9.0, 5.0)] {
            let row = rows.next().unwrap().unwrap();
            assert_eq!((sent.get(), row.time.as_deref()), (lines_sent, Some(time)));
            assert_eq!((row.inputs, row.observed), (vec![input], vec![change]));
        }
        assert!(rows.next().is_none());
    }
}

#[test]
fn a_pipe_refuses_what_it_cannot_do() {
    let error = stream("s,y\na,1\n", &DataOptions { sequence: Some("s".into()), ..plain() }).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Usage);
    let counted: String = (0..8).map(|row| format!("{row},0.5\n")).collect();
    assert!(stream(&counted, &plain()).unwrap_err().to_string().contains("counts up like an index"));
    let endless = RowReader::new(BufReader::new(io::repeat(b'\n')), "pipe", &plain()).err().unwrap();
    assert!(endless.to_string().contains("no row of numbers"));
    let rows = RowReader::new(&b"y\n1\noops\n2\n"[..], "pipe", &plain()).unwrap();
    assert_eq!(rows.map(|row| row.is_ok()).collect::<Vec<_>>(), [true, false]);
}
