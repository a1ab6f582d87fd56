//! Where tables come from, and how each source is treated.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use routewarden_base::{
    dynamic::Dynamic,
    net::{client, tls::ClientTls},
    time::Span,
};
use routewarden_core::{Asn, keywords};
use routewarden_signed::PublicKey;
use serde::{
    Deserialize, Deserializer,
    de::{self, value::MapAccessDeserializer},
};
use ureq::http::Uri;

use super::{BrakeSettings, Supplement};

keywords! {
    /// What a source holds.
    pub enum Kind {
        Vrps = "vrps",
        PathEnd = "path-end",
        Slurm = "slurm",
        Baseline = "baseline",
        Disco = "disco",
    }
}

keywords! {
    /// What becomes of the records of a stale source.
    #[derive(Default)]
    pub enum OnStale {
        /// They still reject routes.
        #[default]
        Keep = "keep",
        Drop = "drop",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    File(PathBuf),
    Rtr { host: String, port: u16, secure: bool },
    Http(Uri),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableSettings {
    pub sources: Vec<SourceSettings>,
    /// Keys that may sign path-end records, beside those of the RPKI.
    pub pins: Vec<(Asn, PublicKey)>,
    pub brake: BrakeSettings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceSettings {
    pub kind: Kind,
    /// The path or the URL, fit to be shown.
    pub name: String,
    pub location: Location,
    /// If `None`, the cache's expire timer applies.
    pub max_age: Option<Span>,
    pub stale: OnStale,
    pub every: Span,
    pub timeout: Span,
    pub max_size: u64,
    pub tls: ClientTls,
    /// What reads it, if its kind is not one of the RPKI's.
    pub supplement: Option<Dynamic<dyn Supplement>>,
}

/// The keys of `[tables]` that a source's own can replace.
#[derive(Clone, Copy, Default)]
pub struct Defaults {
    pub max_age: Option<Span>,
    pub stale: Option<OnStale>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    source: PathBuf,
    max_age: Option<Span>,
    stale: Option<OnStale>,
    every: Option<Span>,
    timeout: Option<Span>,
    /// In MiB.
    max_size: Option<u32>,
    ca: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

/// A source as it is written: a path or URL, or a table with `source` and further keys.
pub struct Written(Keys);

impl From<&Path> for Written {
    fn from(source: &Path) -> Self {
        Written(Keys { source: source.into(), ..Keys::default() })
    }
}

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextOrTable;
        impl<'de> de::Visitor<'de> for TextOrTable {
            type Value = Written;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path or URL, or a table with the key \"source\"")
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Written, E> {
                Ok(Path::new(text).into())
            }
            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Written, A::Error> {
                Keys::deserialize(MapAccessDeserializer::new(map)).map(Written)
            }
        }
        deserializer.deserialize_any(TextOrTable)
    }
}

impl Written {
    /// Paths are taken from `directory`.
    pub fn resolve(&self, kind: Kind, directory: &Path, defaults: Defaults) -> Result<SourceSettings> {
        let keys = &self.0;
        let (name, location) = match keys.source.to_str().map(str::trim).filter(|text| text.contains("://")) {
            Some(url) => {
                let name = client::shown(url);
                let location = locate(url, kind).with_context(|| format!("{name:?} is not a source"))?;
                (name, location)
            }
            None => {
                ensure!(!keys.source.as_os_str().is_empty(), "\"\" is not a source: give a path or a URL");
                let path = directory.join(&keys.source);
                (path.to_string_lossy().into_owned(), Location::File(path))
            }
        };
        let (is_http, is_remote, is_secure) = match &location {
            Location::File(_) => (false, false, false),
            Location::Rtr { secure, .. } => (false, true, *secure),
            Location::Http(url) => (true, true, url.scheme_str() == Some("https")),
        };
        // Records and exceptions that an operator keeps in a file are as true next year.
        let ages = is_remote || kind == Kind::Vrps;
        for (key, given, applies) in [
            ("max_age", keys.max_age.is_some(), ages),
            ("stale", keys.stale.is_some(), ages),
            ("every", keys.every.is_some(), is_http),
            ("timeout", keys.timeout.is_some(), is_remote),
            ("max_size", keys.max_size.is_some(), is_remote),
            ("ca", keys.ca.is_some(), is_secure),
            ("certificate", keys.certificate.is_some(), is_secure),
        ] {
            ensure!(!given || applies, "`{key}` does not apply to {name:?}");
        }
        for span in [keys.max_age, defaults.max_age, keys.every, keys.timeout].into_iter().flatten() {
            ensure!(span.seconds() > 0, "`max_age`, `every` and `timeout` must be at least \"1s\"");
        }
        ensure!(keys.certificate.is_some() == keys.key.is_some(), "`certificate` and `key` go together");
        let file = |path: &Option<PathBuf>| path.as_ref().map(|path| directory.join(path));
        let usual_age = match location {
            Location::Rtr { .. } => defaults.max_age,
            _ if ages => defaults.max_age.or(Some(Span::from_secs(86_400))),
            _ => Some(Span::NEVER),
        };
        Ok(SourceSettings {
            kind,
            name,
            location,
            max_age: keys.max_age.or(usual_age),
            stale: keys.stale.or(defaults.stale).unwrap_or_default(),
            every: keys.every.unwrap_or(Span::from_secs(60)),
            timeout: keys.timeout.unwrap_or(Span::from_secs(120)),
            max_size: u64::from(keys.max_size.unwrap_or(512)) << 20,
            tls: ClientTls { ca: file(&keys.ca), identity: file(&keys.certificate).zip(file(&keys.key)) },
            supplement: None,
        })
    }
}

fn locate(text: &str, kind: Kind) -> Result<Location> {
    let url: Uri = text.parse()?;
    let host = client::host(&url);
    ensure!(!host.is_empty(), "it names no host");
    let after_host =
        url.authority().and_then(|all| all.as_str().rsplit_once(url.host()?)).map(|parts| parts.1);
    ensure!(url.port().is_some() || after_host == Some(""), "its port is no number up to 65535");
    let rtr = |secure, port| {
        ensure!(url.path().len() <= 1 && url.query().is_none(), "an RTR cache has only a host and a port");
        Ok(Location::Rtr { host: host.into(), port: url.port_u16().unwrap_or(port), secure })
    };
    match (url.scheme_str().unwrap_or_default().to_lowercase().as_str(), kind) {
        (_, Kind::Slurm | Kind::Baseline) => bail!("`{kind}` is read from files"),
        ("http" | "https", _) => Ok(Location::Http(url)),
        ("rtr", Kind::Vrps) => rtr(false, 323),
        ("rtrs", Kind::Vrps) => rtr(true, 324),
        (_, Kind::Vrps) => {
            bail!("give a file, or a URL that begins with rtr://, rtrs://, https:// or http://")
        }
        (_, Kind::PathEnd | Kind::Disco) => {
            bail!("give a file, or a URL that begins with https:// or http://")
        }
    }
}

impl SourceSettings {
    pub fn is_remote(&self) -> bool {
        !matches!(self.location, Location::File(_))
    }

    /// Whether both stand for the same data, however it is fetched.
    pub fn is_same_source(&self, other: &SourceSettings) -> bool {
        (self.kind, &self.name) == (other.kind, &other.name)
    }
}

impl TableSettings {
    /// Adds a source, unless it is there already.
    pub fn add(&mut self, source: SourceSettings) -> Result<()> {
        match self.sources.iter().find(|known| known.is_same_source(&source)) {
            Some(known) => {
                ensure!(*known == source, "{:?} is listed twice, with different keys", source.name)
            }
            None => self.sources.push(source),
        }
        Ok(())
    }

    /// Adds sources that are named on the command line.
    pub fn add_named(&mut self, kind: Kind, names: &[PathBuf]) -> Result<()> {
        let resolve =
            |name: &PathBuf| Written::from(name.as_path()).resolve(kind, Path::new(""), Defaults::default());
        names.iter().try_for_each(|name| self.add(resolve(name)?))
    }
}
