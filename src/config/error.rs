//! What is wrong with a configuration or a profile, and how to put it right.

use std::fmt;

/// Prints as `file:line: problem`, then a line of help.
#[derive(Debug, thiserror::Error)]
pub(crate) struct ConfigError {
    pub(super) origin: String,
    pub(super) line: Option<usize>,
    pub(super) problem: String,
    pub(super) help: String,
    /// The key at fault, as in `pool[0].prbs`. Empty for a fault of the whole file.
    pub(super) key: String,
    /// Set when the value is of another shape than the key takes.
    pub(super) wanted: Option<Shape>,
}

/// What a value typed without TOML's punctuation may have been meant as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Text,
    List,
}

impl ConfigError {
    /// A fault of the whole file, not of one line.
    pub(super) fn of_file(
        origin: &str,
        problem: impl Into<String>,
        help: impl Into<String>,
    ) -> Self {
        Self {
            origin: origin.to_owned(),
            line: None,
            problem: problem.into(),
            help: help.into(),
            key: String::new(),
            wanted: None,
        }
    }

    pub(super) fn at(self, line: Option<usize>) -> Self {
        Self { line, ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.origin)?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}\n  help: {}", self.problem, self.help)
    }
}

/// Joins choices as in `10, 12 or 15`.
pub(super) fn either<T: fmt::Display>(choices: impl IntoIterator<Item = T>) -> String {
    let words: Vec<String> = choices.into_iter().map(|word| word.to_string()).collect();
    match words.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => words.concat(),
    }
}

/// The candidate that `typed` most likely is a slip for.
pub(super) fn nearest<'a>(
    typed: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).collect();
    let typed = typed.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&typed, candidate), candidate))
        // Jaro's measure cannot see a swap within three letters.
        .filter(|&(likeness, candidate)| {
            likeness > 0.8 || strsim::osa_distance(&typed, candidate) == 1
        })
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
