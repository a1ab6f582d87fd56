//! Reads the outline of BIRD's configuration. BIRD cannot tell us what its filters call.

use std::{
    fs,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};

/// BIRD's own limit.
const DEEPEST_INCLUDE: usize = 8;
/// Blocks within more than so many others count as part of the one around them.
const DEEPEST_BLOCK: usize = 64;

/// Words up to a semicolon or a block, and that block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statement {
    /// Strings keep their quotes, so that none is taken for a name.
    pub words: Vec<String>,
    pub block: Vec<Statement>,
}

impl Statement {
    pub fn begins(&self, words: &[&str]) -> bool {
        self.words.len() >= words.len() && self.words.iter().zip(words).all(|(word, wanted)| word == wanted)
    }

    /// The word after `keyword`.
    pub fn after(&self, keyword: &str) -> Option<&str> {
        self.words.iter().skip_while(|word| *word != keyword).nth(1).map(String::as_str)
    }
}

#[derive(Debug, Default)]
pub struct Config {
    pub statements: Vec<Statement>,
    /// The directory in which the hook looks for our generated files.
    pub generated_in: Option<PathBuf>,
    /// The operator's file that was changed last, and when.
    pub newest: Option<(SystemTime, PathBuf)>,
}

impl Config {
    pub fn read(path: &Path) -> Result<Config> {
        let mut config = Config::default();
        let mut tokens = Vec::new();
        config.include(path, &mut tokens, 0)?;
        config.statements = outline(tokens);
        Ok(config)
    }

    #[cfg(any(fuzzing, test))]
    pub fn of(text: &str) -> Config {
        Config { statements: outline(tokenize(text)), ..Config::default() }
    }

    fn include(&mut self, path: &Path, out: &mut Vec<String>, depth: usize) -> Result<()> {
        ensure!(depth <= DEEPEST_INCLUDE, "{} is included too deeply", path.display());
        let failed = || format!("cannot read {}", path.display());
        let text = fs::read(path).with_context(failed)?;
        let changed = fs::metadata(path).and_then(|file| file.modified()).with_context(failed)?;
        self.newest = self.newest.take().max(Some((changed, path.into())));
        let mut tokens = tokenize(&String::from_utf8_lossy(&text)).into_iter().peekable();
        while let Some(token) = tokens.next() {
            let Some(quoted) = tokens.next_if(|next| token == "include" && next.starts_with('"')) else {
                out.push(token);
                continue;
            };
            tokens.next_if_eq(";");
            let pattern = path.with_file_name(quoted.trim_matches('"'));
            if pattern.file_name().is_some_and(|name| crate::files::is_our_pattern(&name.to_string_lossy())) {
                self.generated_in = pattern.parent().map(Into::into);
                continue;
            }
            for included in glob::glob(&pattern.to_string_lossy())?.flatten().filter(|file| file.is_file()) {
                self.include(&included, out, depth + 1)?;
            }
        }
        Ok(())
    }
}

fn tokenize(mut text: &str) -> Vec<String> {
    let in_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '.' | ':');
    let mut tokens = Vec::new();
    loop {
        text = text.trim_start();
        let Some(first) = text.chars().next() else { return tokens };
        let through =
            |start: usize, end: &str| text[start..].find(end).map_or(text.len(), |at| start + at + end.len());
        let (length, kept) = match first {
            '#' => (through(1, "\n"), false),
            '/' if text.starts_with("/*") => (through(2, "*/"), false),
            '"' => (through(1, "\""), true),
            '\'' => (through(1, "'"), true),
            _ if in_word(first) => (text.find(|c| !in_word(c)).unwrap_or(text.len()), true),
            _ => (first.len_utf8(), true),
        };
        tokens.extend(kept.then(|| text[..length].trim_matches('\'').to_string()));
        text = &text[length..];
    }
}

fn outline(tokens: Vec<String>) -> Vec<Statement> {
    // The statements whose blocks are open, and the one being read.
    let (mut open, mut current) = (vec![Statement::default()], Statement::default());
    let mut too_deep = 0;
    for token in tokens {
        // Local variables may be declared between the name of a function or a filter and its body.
        let declaring = open.len() == 1 && (current.begins(&["function"]) || current.begins(&["filter"]));
        match token.as_str() {
            ";" if declaring => {}
            "{" if open.len() > DEEPEST_BLOCK => too_deep += 1,
            "}" if too_deep > 0 => too_deep -= 1,
            "{" => open.push(std::mem::take(&mut current)),
            ";" | "}" => {
                let ended = Some(std::mem::take(&mut current)).filter(|ended| !ended.words.is_empty());
                open.last_mut().into_iter().zip(ended).for_each(|(outer, ended)| outer.block.push(ended));
                if token == "}" && open.len() > 1 {
                    let closed = open.pop();
                    open.last_mut()
                        .into_iter()
                        .zip(closed)
                        .for_each(|(outer, closed)| outer.block.push(closed));
                }
            }
            _ => current.words.push(token),
        }
    }
    open.swap_remove(0).block
}
