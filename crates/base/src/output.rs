//! Results on standard output: one JSON object per line for programs, an aligned table for people.

use std::io::{self, BufWriter, StdoutLock, Write};

use anyhow::Result;
use serde::Serialize;

use crate::text::printable;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// An aligned table for people
    #[default]
    Table,
    /// One JSON object per line
    Json,
}

/// The reader of our output has gone, as `head` does. That is no failure, unlike a broken pipe to
/// a router, so it has a type of its own.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct Closed;

fn write_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    }
}

fn stdout() -> BufWriter<StdoutLock<'static>> {
    BufWriter::with_capacity(1 << 16, io::stdout().lock())
}

pub fn print_text(text: &str) -> Result<()> {
    let mut out = stdout();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(write_error)
}

/// Prints lines that may hold text from a file or a router.
pub fn print_lines(lines: impl IntoIterator<Item = String>) -> Result<()> {
    print_text(&lines.into_iter().map(|line| printable(&line).into_owned() + "\n").collect::<String>())
}

pub fn print_list<T: Serialize, const N: usize>(
    items: Vec<T>,
    format: Format,
    header: [&str; N],
    row: impl Fn(T) -> [String; N],
) -> Result<()> {
    match format {
        Format::Json => print_json(items),
        Format::Table => print_table(&header, items.into_iter().map(row)),
    }
}

/// Prints one JSON object per line.
pub fn print_json<T: Serialize>(objects: impl IntoIterator<Item = T>) -> Result<()> {
    let mut lines = JsonLines::open();
    objects.into_iter().try_for_each(|object| lines.push(&object))?;
    lines.finish()
}

/// Prints a table whose columns line up.
pub fn print_table<C: AsRef<str>>(
    header: &[&str],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = C>>,
) -> Result<()> {
    let mut table = Table::new(header);
    rows.into_iter().try_for_each(|row| table.push(row))?;
    table.finish()
}

/// JSON objects, printed as they come.
pub struct JsonLines(BufWriter<StdoutLock<'static>>);

impl JsonLines {
    pub fn open() -> Self {
        JsonLines(stdout())
    }

    pub fn push(&mut self, object: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.0, object).map_err(|error| write_error(error.into()))?;
        self.0.write_all(b"\n").map_err(write_error)
    }

    pub fn finish(mut self) -> Result<()> {
        self.0.flush().map_err(write_error)
    }
}

/// A table printed in batches, so that it needs little memory however long it is. A column widens
/// when a later batch needs it to.
pub struct Table {
    out: BufWriter<StdoutLock<'static>>,
    widths: Vec<usize>,
    batch: Vec<Vec<String>>,
}

impl Table {
    const BATCH_ROWS: usize = 10_000;

    pub fn new(header: &[&str]) -> Self {
        let mut table = Table { out: stdout(), widths: Vec::new(), batch: Vec::new() };
        table.hold(header);
        table
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        self.hold(row);
        if self.batch.len() >= Self::BATCH_ROWS {
            self.print_batch().map_err(write_error)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.print_batch().map_err(write_error)
    }

    fn hold(&mut self, row: impl IntoIterator<Item = impl AsRef<str>>) {
        let row: Vec<String> = row.into_iter().map(|cell| printable(cell.as_ref()).into_owned()).collect();
        self.widths.resize(self.widths.len().max(row.len()), 0);
        for (width, cell) in self.widths.iter_mut().zip(&row) {
            *width = cell.chars().count().max(*width);
        }
        self.batch.push(row);
    }

    fn print_batch(&mut self) -> io::Result<()> {
        for row in self.batch.drain(..) {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(&self.widths) {
                line.push_str(cell);
                line.extend(std::iter::repeat_n(' ', width + 2 - cell.chars().count()));
            }
            writeln!(self.out, "{}", line.trim_end())?;
        }
        self.out.flush()
    }
}
