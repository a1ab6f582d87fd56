//! Routes as text: one `PREFIX AS AS ...` per line, or a table whose header names the two columns.

use std::borrow::Cow;

use anyhow::{Result, bail};
use routewarden_core::{AsPath, Prefix};

use super::{
    columns::{Columns, is_quote, plain_name},
    source::{Lines, is_comment},
};

const PREFIX_NAMES: [&str; 3] = ["prefix", "ipprefix", "network"];
/// In order of preference: a whole path says more than its origin.
const PATH_NAMES: [&str; 7] = ["aspath", "path", "originas", "originasn", "origin", "asn", "as"];

enum Layout {
    Words,
    Table { columns: Box<Columns>, prefix: usize, path: usize },
}

pub fn read(mut lines: Lines<'_>, mut each: impl FnMut(Prefix, AsPath) -> Result<()>) -> Result<()> {
    let mut layout = None;
    // A line that is no route is a title if a header follows it, and otherwise a mistake.
    let mut title_or_mistake = None;
    while let Some(line) = lines.next()? {
        let text = line.text;
        let (prefix, path) = match &mut layout {
            Some(layout) => parse_route(layout, text).map_err(|error| line.fault(error))?,
            None => match parse_words(text) {
                Ok(_) if title_or_mistake.is_some() => break,
                Ok(route) => {
                    layout = Some(Layout::Words);
                    route
                }
                Err(error) => {
                    layout = parse_header(text);
                    title_or_mistake =
                        layout.is_none().then(|| title_or_mistake.unwrap_or(line.fault(error)));
                    continue;
                }
            },
        };
        each(prefix, path)?;
    }
    title_or_mistake.map_or(Ok(()), Err)
}

fn parse_header(line: &str) -> Option<Layout> {
    let find = |names: &[String], wanted: &[&str]| {
        wanted.iter().find_map(|wanted| names.iter().position(|name| plain_name(name) == *wanted))
    };
    let positions = |names: &[String]| find(names, &PREFIX_NAMES).zip(find(names, &PATH_NAMES));
    if let Some(columns) = Columns::from_header(line, |names| positions(names).is_some()) {
        let (prefix, path) = positions(&columns.names)?;
        return Some(Layout::Table { columns: Box::new(columns), prefix, path });
    }
    let (first, rest) = line.trim().split_once(char::is_whitespace)?;
    (positions(&[first.into(), rest.into()]) == Some((0, 1))).then_some(Layout::Words)
}

fn parse_route(layout: &mut Layout, line: &str) -> Result<(Prefix, AsPath)> {
    let Layout::Table { columns, prefix, path } = layout else { return parse_words(line) };
    let cells = columns.row(line)?;
    let cell = |index: usize| without_comment(cells.get(index).copied().unwrap_or_default());
    Ok((cell(*prefix).parse()?, parse_path(cell(*path))?))
}

fn parse_words(line: &str) -> Result<(Prefix, AsPath)> {
    // Nearly every line needs none of the cleaning below.
    if let Some(gap) = memchr::memchr2(b' ', b'\t', line.as_bytes())
        && line.is_ascii()
        && let (Ok(prefix), Ok(path)) = (line[..gap].parse(), line[gap + 1..].parse())
    {
        return Ok((prefix, path));
    }
    let is_filler = |c: char| matches!(c, ';' | '|') || is_quote(c);
    let mut line = Cow::from(without_comment(line));
    if line.contains(is_filler) {
        line = line.replace(is_filler, " ").into();
    }
    // A comma may follow the prefix, but not part two ASes: "65,546" may be one number.
    let is_gap = |c: char| c == ',' || c.is_whitespace();
    let line = line.trim_matches(is_gap);
    let (prefix, path) = line.split_once(is_gap).unwrap_or((line, ""));
    Ok((prefix.parse()?, parse_path(path.trim_start_matches(is_gap))?))
}

fn parse_path(text: &str) -> Result<AsPath> {
    // Spreadsheets group thousands with these, while a path pasted from a web page has them between ASes.
    let mut after_spaces = text.split(['\u{a0}', '\u{2009}', '\u{202f}']).skip(1);
    if after_spaces.any(|rest| rest.bytes().take_while(u8::is_ascii_digit).count() == 3) {
        bail!("{text:?} has a special space that may group thousands: remove it, or type a plain space");
    }
    Ok(text.parse()?)
}

fn without_comment(text: &str) -> &str {
    match text.find('#').map(|at| text.split_at(at)) {
        Some((before, rest)) if is_comment(rest.as_bytes()) => before.trim_end(),
        _ => text,
    }
}
