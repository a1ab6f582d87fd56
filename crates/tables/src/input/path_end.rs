//! Path-end files: plain records in TOML or JSON, or signed ones in JSON.

use std::path::Path;

use anyhow::Result;
use routewarden_base::document::{fault, line_of};
use routewarden_core::{PathEndError, PathEndRecord, PathEndTable};
use routewarden_signed::{Document, Signed};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use toml::Spanned;

use super::{
    parse_json, parse_toml,
    source::{Content, read_text_lossy},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with the key \"path_end\"")]
struct Plain<Record> {
    path_end: Option<Vec<Record>>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PathEndFile {
    /// They do not contradict each other.
    Plain(Vec<PathEndRecord>),
    /// They have yet to be verified.
    Signed(Vec<Signed>),
}

pub fn read_path_end(path: &Path, content: Content) -> Result<PathEndFile> {
    let text = read_text_lossy(path, content)?;
    let mut marks = text.chars().filter(|c| !c.is_whitespace());
    let file: Plain<PathEndRecord> = match (marks.next(), marks.next()) {
        (Some('<'), _) => return Err(fault(path, "holds HTML or XML, not path-end records")),
        (Some('{'), _) if text.contains("\"signed_path_end\"") => {
            return Ok(PathEndFile::Signed(parse_json::<Document>(path, &text, 1)?.signed_path_end));
        }
        (Some('{'), _) => parse_json(path, &text, 1)?,
        (Some('['), Some('{' | ']')) => {
            return Err(fault(path, "holds a bare JSON list: write {\"path_end\": [...]}"));
        }
        _ => parse_toml(path, &text)?,
    };
    // An empty file is more often a failed write than a wish to drop every record.
    let records = file.path_end.ok_or_else(|| {
        fault(
            path,
            "is empty or lacks the key \"path_end\": for a table with no records, write `path_end = []`",
        )
    })?;
    match PathEndTable::new(records.iter().cloned()) {
        Ok(_) => Ok(PathEndFile::Plain(records)),
        Err(error) => Err(fault(path, format_args!("{}: {error}", places(&text, &records, &error)))),
    }
}

/// Where the records of the AS at fault stand: by line in TOML, and by number in JSON, whose parser
/// keeps no positions.
fn places(text: &str, records: &[PathEndRecord], error: &PathEndError) -> String {
    let (PathEndError::TwoRecords(origin) | PathEndError::TwoLists(origin, _)) = error;
    let spans = toml::from_str::<Plain<Spanned<IgnoredAny>>>(text).ok().and_then(|file| file.path_end);
    let place = |index: usize| match spans.as_ref().and_then(|spans| spans.get(index)) {
        Some(record) => format!("line {}", line_of(text, record.span().start)),
        None => format!("record {}", index + 1),
    };
    let at_fault = records.iter().enumerate().filter(|(_, record)| record.origin == *origin);
    at_fault.map(|(index, _)| place(index)).take(10).collect::<Vec<_>>().join(" and ")
}
