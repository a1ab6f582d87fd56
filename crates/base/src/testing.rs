//! For other crates' tests: the samples of stored formats under `tests/promises/stored/`, and a deadline.
#![allow(clippy::unwrap_used)]

use std::{path::Path, sync::mpsc, thread, time::Duration};

use anyhow::Result;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::stored::Format;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/promises");

impl Format {
    /// Decodes each sample of this kind, whatever its version. There must be one of the present version.
    pub fn samples<T>(&self, decode: impl Fn(&[u8]) -> Result<T>) -> Vec<T> {
        let folder = Path::new(FOLDER).join("stored");
        let mut names = Vec::from_iter(
            folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()),
        );
        names.retain(|name| name.starts_with(&format!("{}.", self.0)));
        let present = format!("{}.{}", self.0, self.1);
        assert!(names.iter().any(|name| name.starts_with(&present)), "add a sample named {present}");
        names.sort();
        names.iter().map(|name| self.read(&folder.join(name), &decode).unwrap().unwrap()).collect()
    }

    /// Nothing that a sample holds may be lost on the way through `T`.
    pub fn assert_samples_open_whole<T: Serialize + DeserializeOwned>(&self) {
        self.samples(|body| {
            assert_holds(&serde_json::to_vec(&serde_json::from_slice::<T>(body)?)?, body);
            Ok(())
        });
    }
}

/// One JSON text must have all that the other has.
pub fn assert_holds(whole: &[u8], part: &[u8]) {
    fn compare(whole: &Value, part: &Value) {
        match (whole, part) {
            (Value::Object(_), Value::Object(part)) => {
                part.iter().for_each(|(key, part)| compare(&whole[key], part))
            }
            (Value::Array(whole), Value::Array(part)) if whole.len() == part.len() => {
                whole.iter().zip(part).for_each(|(whole, part)| compare(whole, part))
            }
            _ => assert_eq!(whole, part),
        }
    }
    compare(&serde_json::from_slice(whole).unwrap(), &serde_json::from_slice(part).unwrap());
}

/// For work that takes either a moment or, by a fault, years.
pub fn ends_soon(work: fn()) {
    let (done, outcome) = mpsc::channel();
    thread::spawn(move || {
        work();
        done.send(())
    });
    outcome.recv_timeout(Duration::from_secs(60)).expect("it panicked, or has not ended");
}
