//! A configuration and a profile, with the command line's `--set KEY=VALUE` applied.

use std::path::Path;

use toml_edit::DocumentMut;

use super::Config;
use super::document::{Document, Found, Kind};
use super::error::{ConfigError, Shape, either, nearest};
use super::migrations::retired_in;
pub(crate) use super::overrides::Override;
use super::overrides::Step;
use super::profile::Profile;
use super::reader::{Notes, Result, dotted, shortened};

/// What a radio runs with.
#[derive(Clone, Debug)]
pub(crate) struct Setup {
    pub(crate) config: Config,
    /// The configuration's TOML, with the overrides in it.
    pub(crate) config_text: String,
    pub(crate) profile: Profile,
    /// The profile's, likewise.
    pub(crate) profile_text: String,
}

impl Setup {
    /// Each of `config` and `profile` is a file, or else the name of a built-in one.
    pub(crate) fn load(config: &Path, profile: &Path, overrides: &[Override]) -> Result<Self> {
        let mut drafts = [
            Draft::new(config, &[Kind::Config], |file, notes| {
                file.config(notes).map(drop)
            })?,
            Draft::new(profile, &[Kind::Profile], |file, notes| {
                file.profile(notes).map(drop)
            })?,
        ];
        distribute(overrides, &mut drafts)?;
        let (config, config_text) = drafts[0].finish(Found::config)?;
        let (profile, profile_text) = drafts[1].finish(Found::profile)?;
        Ok(Self {
            config,
            config_text,
            profile,
            profile_text,
        })
    }
}

impl Profile {
    /// Reads a file, and gives its TOML too.
    pub(crate) fn load_with_text(path: &Path) -> Result<(Self, String)> {
        let file = Found::at(path, &[Kind::Profile])?;
        Ok((file.profile(&Notes::default())?, file.body))
    }

    /// Reads a file, or else the built-in profile of that name.
    pub(crate) fn load_with(path_or_name: &Path, overrides: &[Override]) -> Result<Self> {
        let read: Trial = |file, notes| file.profile(notes).map(drop);
        let mut drafts = [Draft::new(path_or_name, &[Kind::Profile], read)?];
        distribute(overrides, &mut drafts)?;
        Ok(drafts[0].finish(Found::profile)?.0)
    }
}

impl Config {
    /// Reads a file, or else the built-in configuration of that name, and gives its TOML too.
    pub(crate) fn load_with(path_or_name: &Path, overrides: &[Override]) -> Result<(Self, String)> {
        let read: Trial = |file, notes| file.config(notes).map(drop);
        let mut drafts = [Draft::new(path_or_name, &[Kind::Config], read)?];
        distribute(overrides, &mut drafts)?;
        drafts[0].finish(Found::config)
    }

    /// The built-in configuration of that name, with each of `changes` as `--set` takes it.
    pub(crate) fn built_in_with(name: &str, changes: &[&str]) -> Result<Self> {
        let parse = |change: &&str| {
            (change.parse()).map_err(|help: String| ConfigError::of_file(name, *change, help))
        };
        let overrides = changes
            .iter()
            .map(parse)
            .collect::<Result<Vec<Override>>>()?;
        let mut drafts = [Draft {
            file: Found::built_in(name),
            trial: |file, notes| file.config(notes).map(drop),
            edits: Vec::new(),
        }];
        distribute(&overrides, &mut drafts)?;
        Ok(drafts[0].finish(Found::config)?.0)
    }
}

impl Document {
    /// Reads files of either kind. Each override goes to all those that have its key.
    pub(crate) fn load_all(paths: &[&Path], overrides: &[Override]) -> Result<Vec<Self>> {
        let read: Trial = |file, notes| file.document(notes).map(drop);
        let drafts = paths
            .iter()
            .map(|path| Draft::new(path, &[Kind::Config, Kind::Profile], read));
        let mut drafts = drafts.collect::<Result<Vec<_>>>()?;
        distribute(overrides, &mut drafts)?;
        let finish = |draft: &mut Draft| Ok(draft.finish(Found::document)?.0);
        drafts.iter_mut().map(finish).collect()
    }
}

/// Reads a file only to learn its keys, or what is wrong with it.
type Trial = fn(&Found, &Notes) -> Result<()>;

/// A file, and the overrides that are its own.
struct Draft<'a> {
    file: Found<'a>,
    trial: Trial,
    edits: Vec<Edit<'a>>,
}

struct Edit<'a> {
    change: &'a Override,
    /// The whole path.
    steps: Vec<Step>,
    shape: Option<Shape>,
}

/// A key that some file can have.
struct Key {
    /// Dotted, with no indices.
    path: String,
    draft: usize,
    is_given: bool,
    is_retired: bool,
}

impl<'a> Draft<'a> {
    fn new(path: &'a Path, kinds: &[Kind], trial: Trial) -> Result<Self> {
        let file = Found::at(path, kinds)?;
        file.with_root(&Notes::default(), |_| Ok(()))?;
        Ok(Self {
            file,
            trial,
            edits: Vec::new(),
        })
    }

    /// The edited file, and the key that each edit changed.
    fn edited(&self) -> Result<(Found<'a>, DocumentMut, Notes)> {
        let mut file = self.file.clone();
        let mut document: DocumentMut = file.body.parse().map_err(|error| {
            ConfigError::of_file(&file.origin, format!("{error}"), "write valid TOML")
        })?;
        let mut notes = Notes::default();
        for edit in &self.edits {
            let key = edit.change.apply(&mut document, &edit.steps, edit.shape)?;
            notes.overridden.push(key);
            file.body = document.to_string();
        }
        Ok((file, document, notes))
    }

    /// The keys that reading it meets, which may be only some while it is still invalid.
    fn keys(&self, draft: usize) -> Result<Vec<Key>> {
        let (mut keys, (edited, document, notes)) = (Vec::new(), self.edited()?);
        // Either may be invalid until the last override is in, so both have their say.
        let _ = [&self.file, &edited].map(|file| (self.trial)(file, &notes));
        let mut schemas = notes.schemas.take();
        schemas.sort_unstable();
        schemas.dedup();
        for (table, names) in schemas.into_iter().flatten() {
            for name in names.iter().copied().chain(retired_in(table)) {
                let path = dotted(table, name);
                let item = path.split('.').try_fold(document.as_item(), |item, name| {
                    item.get(0).unwrap_or(item).get(name)
                });
                let is_given = item.is_some();
                keys.push(Key {
                    path,
                    draft,
                    is_given,
                    is_retired: !names.contains(&name),
                });
            }
        }
        Ok(keys)
    }

    /// Reads the edited file, and gives its text too.
    fn finish<T>(&mut self, read: fn(&Found<'a>, &Notes) -> Result<T>) -> Result<(T, String)> {
        loop {
            let (file, _, notes) = self.edited()?;
            let overridden = notes.overridden.clone();
            let error = match file.accept(read, notes) {
                Ok(value) => return Ok((value, file.body)),
                Err(error) => error,
            };
            let is_at_fault =
                |key: &String| is_within(key, &error.key) || is_within(&error.key, key);
            let Some(culprit) = overridden.iter().rposition(is_at_fault) else {
                return Err(self.blame_all(error));
            };
            let edit = &mut self.edits[culprit];
            if edit.shape.is_some() || error.wanted.is_none() || overridden[culprit] != error.key {
                return Err(edit.change.error(error.problem, error.help));
            }
            // `serial=3100000` reads as a number until its key says otherwise.
            edit.shape = error.wanted;
        }
    }

    /// An error at a key that no override names: the file's own, or one that they bring about.
    fn blame_all(&self, error: ConfigError) -> ConfigError {
        match (self.trial)(&self.file, &Notes::default()) {
            Err(own) if own.problem == error.problem => own,
            _ => {
                let changes: Vec<_> = self
                    .edits
                    .iter()
                    .map(|edit| edit.change.to_string())
                    .collect();
                let origin = format!("{} with {}", self.file.origin, changes.join(" "));
                ConfigError::of_file(&origin, error.problem, error.help)
            }
        }
    }
}

/// Whether `key` is `outer`, or lies in that table or list.
fn is_within(key: &str, outer: &str) -> bool {
    let rest = key.strip_prefix(outer);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// Hands each override to the files that have its key.
fn distribute<'a>(overrides: &'a [Override], drafts: &mut [Draft<'a>]) -> Result<()> {
    for change in overrides {
        let mut keys = Vec::new();
        for (index, draft) in drafts.iter().enumerate() {
            keys.extend(draft.keys(index)?);
        }
        let typed = change.names();
        let found = meanings(&typed, &keys);
        let mut paths: Vec<_> = found.iter().map(|(_, path)| path.as_str()).collect();
        paths.sort_unstable();
        paths.dedup();
        if paths.len() > 1 {
            let problem = format!("more than one table has `{typed}`");
            return Err(change.error(problem, format!("use {}", either(paths))));
        }
        if found.is_empty() {
            // A file that cannot be read far enough to show its keys is the fault to report.
            for draft in drafts.iter().filter(|draft| draft.edits.is_empty()) {
                (draft.trial)(&draft.file, &Notes::default())?;
            }
            return Err(unknown(change, &keys));
        }
        for (draft, path) in found {
            let tables = path.strip_suffix(&typed).unwrap_or_default();
            let tables = tables.split_terminator('.').map(|name| Step {
                name: name.to_owned(),
                index: None,
            });
            let steps = tables.chain(change.steps.iter().cloned()).collect();
            drafts[draft].edits.push(Edit {
                change,
                steps,
                shape: None,
            });
        }
    }
    Ok(())
}

/// The files and the whole paths that `typed` may stand for, by the first rule that finds any.
fn meanings(typed: &str, keys: &[Key]) -> Vec<(usize, String)> {
    let ending = format!(".{typed}");
    // A table whose own keys the reader did not come to judges them when it does.
    let is_opaque = |table: &Key| {
        !keys
            .iter()
            .any(|key| key.path != table.path && is_within(&key.path, &table.path))
    };
    type Rule<'a> = &'a dyn Fn(&Key) -> Option<String>;
    let rules: [Rule; 4] = [
        &|key| (key.path == typed).then(|| key.path.clone()),
        &|key| (key.path.ends_with(&ending) && key.is_given).then(|| key.path.clone()),
        &|key| key.path.ends_with(&ending).then(|| key.path.clone()),
        &|key| (is_within(typed, &key.path) && is_opaque(key)).then(|| typed.to_owned()),
    ];
    let by_rule = rules.iter().map(|rule| {
        let found = keys.iter().filter_map(|key| Some((key.draft, rule(key)?)));
        let mut found: Vec<_> = found.collect();
        found.sort_unstable();
        found.dedup();
        found
    });
    by_rule
        .into_iter()
        .find(|found| !found.is_empty())
        .unwrap_or_default()
}

fn unknown(change: &Override, keys: &[Key]) -> ConfigError {
    fn split(path: &str) -> (&str, &str) {
        path.rsplit_once('.').unwrap_or(("", path))
    }
    let typed = change.names();
    let (table, leaf) = split(&typed);
    let has_proposals = keys.iter().any(|key| key.path.starts_with("proposals."));
    if let Some(rat) = super::proposals::rat_of(leaf)
        .filter(|_| has_proposals && ["", "proposals"].contains(&table))
    {
        let problem = format!("`{leaf}` is a proposal for the other technology");
        return change.error(problem, format!("use it with rat = \"{rat}\""));
    }
    let current = keys.iter().filter(|key| !key.is_retired);
    let all = || current.clone().map(|key| key.path.as_str());
    let mut siblings: Vec<_> = all().filter(|path| split(path).0 == table).collect();
    siblings.dedup();
    // `gain` or `frequency` is a part of some names, and a slip for none.
    let near_among = |paths: &[&str]| {
        let has_word = |path: &&str| split(path).1.split('_').any(|word| word == leaf);
        let mut near: Vec<_> = paths.iter().copied().filter(has_word).collect();
        let name = nearest(leaf, paths.iter().map(|path| split(path).1));
        if near.is_empty() {
            near.push(paths.iter().find(|path| Some(split(path).1) == name)?);
        }
        near.sort_unstable();
        near.dedup();
        let quoted = near.iter().map(|path| format!("`{path}`"));
        Some(format!("did you mean {}?", either(quoted)))
    };
    let in_table = near_among(&siblings).filter(|_| !table.is_empty());
    let guess = in_table.or_else(|| near_among(&all().collect::<Vec<_>>()));
    let choices = match siblings.len() {
        0 => "docs/configuration.md lists the keys".to_owned(),
        _ => format!(
            "the keys here are {}",
            siblings
                .iter()
                .map(|path| split(path).1)
                .collect::<Vec<_>>()
                .join(", ")
        ),
    };
    let problem = format!("unknown key {}", shortened(&typed));
    change.error(problem, guess.unwrap_or(choices))
}

#[cfg(test)]
mod tests;
