//! A filter that is given one line of a table at a time, and reads it as the command reads a pipe.

use std::io::{self, BufReader, Cursor, Read};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use serde_json::{Value, json};
use vmpf::report::internal::{Request, StreamTable};
use vmpf::{DataOptions, Engine, Row, RowReader, Warning};

use crate::engines::engine;
use crate::failure::{Failure, Outcome};
use crate::input::{Settings, Values};
use crate::model::Model;
use crate::output;
use crate::wait::{Pace, lock, wait};

/// The reader asks for its lines, and the caller brings them. So the reader has a thread, from which it tells this.
enum Event {
    /// The observed columns, and the time column.
    Opened(Vec<String>, Option<String>),
    Row(Row, Vec<Warning>),
    /// Nothing more follows from the lines so far.
    Idle,
    Failed(Failure),
}

struct Pipe {
    text: Cursor<String>,
    more: Receiver<String>,
    events: Sender<Event>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.text.position() == self.text.get_ref().len() as u64 {
            let _ = self.events.send(Event::Idle);
            self.text = Cursor::new(self.more.recv().unwrap_or_default());
        }
        self.text.read(buffer)
    }
}

fn read(more: Receiver<String>, events: &Sender<Event>, options: &DataOptions) -> vmpf::Result<()> {
    let Ok(first) = more.recv() else { return Ok(()) };
    let pipe = BufReader::new(Pipe { text: Cursor::new(first), more, events: events.clone() });
    let (mut reader, mut told) = (RowReader::new(pipe, "the stream", options)?, 0);
    let _ = events.send(Event::Opened(reader.columns().to_vec(), reader.time_column().map(String::from)));
    while let Some(row) = reader.next() {
        let _ = events.send(Event::Row(row?, reader.warnings()[told..].to_vec()));
        told = reader.warnings().len();
    }
    Ok(())
}

struct Running {
    model: vmpf::Model,
    engine: Engine,
    request: Request,
    lines: Sender<String>,
    events: Receiver<Event>,
    stream: Option<vmpf::Stream>,
    time_column: Option<String>,
    /// After which no row can be read.
    ended: Option<Failure>,
}

impl Running {
    fn open(&mut self, columns: &[String]) -> Outcome<()> {
        self.model.check_columns(columns)?;
        self.stream = Some(self.request.apply(self.engine.stream(&self.model, columns.len())).build()?);
        Ok(())
    }

    fn step(&mut self, row: &Row, of_data: &[Warning]) -> Outcome<Value> {
        let stream = self.stream.as_mut().expect("the table's header comes before its rows");
        let state = stream.step_row(row)?;
        let table = StreamTable::new(&state, self.time_column.as_deref(), self.model.state_names());
        let mut object = table.object(&state, row.time.as_deref());
        object["warnings"] = output::warnings(of_data.iter().chain(&stream.take_diagnostics()));
        Ok(object)
    }

    /// The rows that `text` completes, as JSON.
    fn take(&mut self, text: String) -> Outcome<String> {
        let _ = self.lines.send(text);
        let events: Vec<Event> =
            self.events.iter().take_while(|event| !matches!(event, Event::Idle)).collect();
        let mut rows = Vec::new();
        for event in events {
            match event {
                _ if self.ended.is_some() => {}
                Event::Opened(columns, time) => {
                    (self.ended, self.time_column) = (self.open(&columns).err(), time)
                }
                Event::Row(row, of_data) => rows.push(self.step(&row, &of_data)?),
                Event::Failed(failure) => self.ended = Some(failure),
                Event::Idle => {}
            }
        }
        self.ended
            .clone()
            .map_or_else(|| Ok(json!({ "time": self.time_column, "rows": rows }).to_string()), Err)
    }
}

#[pyclass(frozen, module = "vmpf._native")]
pub(crate) struct Stream {
    /// Empty while a step is under way, and for good if that step unwinds.
    running: Arc<Mutex<Option<Running>>>,
    pace: Pace,
}

#[pymethods]
impl Stream {
    #[new]
    fn new(py: Python<'_>, model: &Model, values: Vec<Values>, settings: &str) -> PyResult<Self> {
        let settings = Settings::parse(settings)?;
        let (model, request) = (model.with(&values, &[])?, settings.request()?);
        let (options, device) = (settings.reading()?.options(&model), settings.engine()?);
        let engine = wait(py, None, move |_| engine(&device))?;
        let ((lines, more), (teller, events)) = (mpsc::channel(), mpsc::channel());
        let reader = move || {
            if let Err(error) = read(more, &teller, &options) {
                let _ = teller.send(Event::Failed(error.into()));
            }
        };
        std::thread::Builder::new().name("vmpf-stream".into()).spawn(reader).map_err(Failure::no_thread)?;
        let running =
            Running { model, engine, request, lines, events, stream: None, time_column: None, ended: None };
        Ok(Self { running: Arc::new(Mutex::new(Some(running))), pace: Pace::default() })
    }

    fn take(&self, py: Python<'_>, text: String) -> PyResult<String> {
        let place = self.running.clone();
        self.pace.run(py, move || {
            let taken = lock(&place).take();
            let mut running = taken.ok_or_else(|| {
                Failure::usage("the stream was interrupted in a step, or another thread is in one")
            })?;
            let rows = running.take(text);
            *lock(&place) = Some(running);
            rows
        })
    }
}
