//! Typed reading of TOML, in which every value knows its key and its line.

use std::cell::RefCell;
use std::ops::{Range, RangeInclusive};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigError, Shape, either, nearest};
use super::migrations::Retired;
use super::parse_hertz;

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

/// The keys of each table of one kind of file, by the table's dotted name. The root's name is "".
pub(super) type Schema = &'static [(&'static str, &'static [&'static str])];

/// A file's text, and the name that errors call it by.
#[derive(Clone, Copy)]
pub(super) struct Text<'a> {
    pub(super) origin: &'a str,
    pub(super) body: &'a str,
    pub(super) notes: &'a Notes,
}

/// What `--set` and the readers tell each other.
#[derive(Default)]
pub(super) struct Notes {
    /// The keys whose values came from the command line.
    pub(super) overridden: Vec<String>,
    /// Each schema that reading has met. No one list has every key: each part keeps its own.
    pub(super) schemas: RefCell<Vec<Schema>>,
    pub(super) retired: RefCell<Retired>,
}

impl<'a> Text<'a> {
    pub(super) fn parse(self) -> Result<DeTable<'a>> {
        DeTable::parse(self.body)
            .map(Spanned::into_inner)
            .map_err(|error| self.syntax_error(&error))
    }

    fn line_at(self, offset: usize) -> usize {
        let before = self.body.bytes().take(offset);
        1 + before.filter(|&byte| byte == b'\n').count()
    }

    fn syntax_error(self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line_at(span.start));
        let source = line.and_then(|line| self.body.lines().nth(line - 1));
        let source = source.unwrap_or_default();
        let source = source.split('#').next().unwrap_or(source).trim();
        let help = if error.message().contains("duplicate") {
            "give each key and each table once; a further pool starts with [[pool]]"
        } else if source.contains(['“', '”', '‘', '’']) {
            "use straight quotes, \", in place of the curly ones"
        } else if source.contains('\\') {
            "put a path that has backslashes in single quotes"
        } else if self.body.trim_start().starts_with(['{', '<']) {
            "this file must be TOML, like those in firmware-config/ and hw-profiles/"
        } else {
            "write `key = value`, with words, units and bitmaps in quotes, as in \"5.9 GHz\""
        };
        let (source, message) = (shortened(source), error.message());
        let problem = format!("`{source}` is not valid TOML: {message}");
        ConfigError::of_file(self.origin, problem, help).at(line)
    }
}

/// The start of some text, fit to quote in one line of a message.
pub(super) fn shortened(text: &str) -> String {
    const LIMIT: usize = 60;
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    let mut short: String = text.chars().take(LIMIT).map(printable).collect();
    if text.chars().nth(LIMIT).is_some() {
        short.push_str("...");
    }
    short
}

/// A table whose keys are all known, unless it is a [`Table::root`] not yet [`Table::checked`].
pub(super) struct Table<'a> {
    text: Text<'a>,
    schema: Schema,
    /// As the schema calls it: `pool.pscch`.
    name: String,
    /// As messages call it: `pool[0].pscch`.
    path: String,
    line: Option<usize>,
    entries: &'a DeTable<'a>,
}

pub(super) fn dotted(table: &str, key: &str) -> String {
    if table.is_empty() {
        key.to_owned()
    } else {
        format!("{table}.{key}")
    }
}

/// Where a key of this table is written, as in "belongs ...".
fn place(table: &str) -> String {
    match table {
        "" => "at the top of the file, before any table".to_owned(),
        "pool" => "under [[pool]]".to_owned(),
        _ => format!("under [{table}]"),
    }
}

impl<'a> Table<'a> {
    pub(super) fn root(text: Text<'a>, entries: &'a DeTable<'a>) -> Self {
        Self {
            text,
            schema: &[],
            name: String::new(),
            path: String::new(),
            line: None,
            entries,
        }
    }

    /// Refuses unknown keys before any is missed, since a misspelt key is both.
    pub(super) fn checked(self, schema: Schema) -> Result<Self> {
        self.text.notes.schemas.borrow_mut().push(schema);
        let known = schema.iter().find(|(name, _)| *name == self.name);
        let known = known.map_or(&[][..], |(_, keys)| keys);
        let unknown = self.entries.keys();
        let is_retired = |key| self.text.notes.retired.borrow_mut().note(&self.name, key);
        let unknown = unknown.filter(|key| {
            let key = key.get_ref().as_ref();
            !known.contains(&key) && !is_retired(key)
        });
        let Some(key) = unknown.min_by_key(|key| key.span().start) else {
            return Ok(Self { schema, ..self });
        };
        let typed: &str = key.get_ref();
        let home = schema.iter().find(|(_, keys)| keys.contains(&typed));
        let guess = match (home, nearest(typed, known.iter().copied())) {
            (Some((home, _)), _) => format!("`{typed}` belongs {}. ", place(home)),
            (None, Some(near)) => format!("did you mean `{near}`? "),
            (None, None) => String::new(),
        };
        let lead = if guess.is_empty() { "use" } else { "Here, use" };
        let (path, line) = (
            dotted(&self.path, &shortened(typed)),
            self.text.line_at(key.span().start),
        );
        let (problem, help) = (
            format!("unknown key {path}"),
            format!("{guess}{lead} {}", either(known)),
        );
        Err(ConfigError {
            key: path,
            ..ConfigError::of_file(self.text.origin, problem, help).at(Some(line))
        })
    }

    /// The same table, for reading tables within it whose keys another schema lists.
    pub(super) fn with_schema(&self, schema: Schema) -> Self {
        self.text.notes.schemas.borrow_mut().push(schema);
        Self {
            schema,
            name: self.name.clone(),
            path: self.path.clone(),
            ..*self
        }
    }

    pub(super) fn field(&self, key: &'static str) -> Field<'_> {
        Field {
            table: self,
            key,
            index: None,
            value: self.entries.get(key),
        }
    }

    /// Reads a key that may be left out.
    pub(super) fn optional<'t, T>(
        &'t self,
        key: &'static str,
        read: impl FnOnce(Field<'t>) -> Result<T>,
    ) -> Result<Option<T>> {
        let field = self.field(key);
        field.is_given().then(|| read(field)).transpose()
    }
}

/// One key of a table, given or not, or one element of its list.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    table: &'a Table<'a>,
    key: &'static str,
    index: Option<usize>,
    value: Option<&'a Spanned<DeValue<'a>>>,
}

impl<'a> Field<'a> {
    pub(super) fn is_given(self) -> bool {
        self.value.is_some()
    }

    /// Whether `--set` gave the value.
    pub(super) fn is_overridden(self) -> bool {
        self.table.text.notes.overridden.contains(&self.path())
    }

    fn get(self) -> Option<&'a DeValue<'a>> {
        self.value.map(Spanned::get_ref)
    }

    fn span(self) -> Option<Range<usize>> {
        self.value.map(Spanned::span)
    }

    fn line(self) -> Option<usize> {
        let own = self.span().map(|span| self.table.text.line_at(span.start));
        own.or(self.table.line)
    }

    fn path(self) -> String {
        let path = dotted(&self.table.path, self.key);
        match self.index {
            Some(index) => format!("{path}[{index}]"),
            None => path,
        }
    }

    /// The value as it was typed. A table has none.
    fn typed(self) -> Option<&'a str> {
        let is_table = |value: &DeValue| match value {
            DeValue::Array(items) => items.iter().any(|item| item.get_ref().is_table()),
            _ => value.is_table(),
        };
        let span = self.span().filter(|_| !self.get().is_some_and(is_table))?;
        self.table.text.body.get(span)
    }

    /// An error that reads `key = value <problem>`.
    pub(super) fn error(self, problem: impl AsRef<str>, help: impl Into<String>) -> ConfigError {
        let value = self.typed().map(|typed| format!(" = {}", shortened(typed)));
        ConfigError {
            origin: self.table.text.origin.to_owned(),
            line: self.line(),
            problem: format!(
                "{}{} {}",
                self.path(),
                value.unwrap_or_default(),
                problem.as_ref()
            ),
            help: help.into(),
            key: self.path(),
            wanted: None,
        }
    }

    /// The key is missing, or has the `problem`; it should be `allowed`.
    fn refusal(self, problem: &str, allowed: &str) -> ConfigError {
        if self.is_given() {
            self.error(problem, format!("use {allowed}"))
        } else {
            let (key, place) = (self.key, place(&self.table.name));
            self.error("is missing", format!("add `{key}` {place}: {allowed}"))
        }
    }

    fn misshapen(self, wanted: Shape, allowed: &str) -> ConfigError {
        let problem = match wanted {
            Shape::Text => "is not text in quotes",
            Shape::List => "is not a list in [ ]",
        };
        ConfigError {
            wanted: Some(wanted),
            ..self.refusal(problem, allowed)
        }
    }

    /// Any number, also one in quotes.
    fn number(self) -> Option<f64> {
        let number = match self.get()? {
            DeValue::Integer(digits) => {
                i128::from_str_radix(digits.as_str(), digits.radix()).ok()? as f64
            }
            DeValue::Float(digits) => digits.as_str().parse().ok()?,
            DeValue::String(digits) => digits.trim().parse().ok()?,
            _ => return None,
        };
        number.is_finite().then_some(number)
    }

    /// A number that `convert` accepts. `allowed` describes those.
    pub(super) fn number_where<T>(
        self,
        allowed: &str,
        convert: impl FnOnce(f64) -> Option<T>,
    ) -> Result<T> {
        let number = self.number();
        let number = number.ok_or_else(|| self.refusal("is not a number", allowed))?;
        convert(number).ok_or_else(|| self.refusal("is not allowed", allowed))
    }

    pub(super) fn integer_where(
        self,
        allowed: &str,
        is_allowed: impl FnOnce(usize) -> bool,
    ) -> Result<usize> {
        self.number_where(allowed, |number| {
            let whole = number as usize;
            (whole as f64 == number && is_allowed(whole)).then_some(whole)
        })
    }

    pub(super) fn integer(self, range: RangeInclusive<usize>) -> Result<usize> {
        let allowed = format!("a whole number from {} to {}", range.start(), range.end());
        self.integer_where(&allowed, |number| range.contains(&number))
    }

    pub(super) fn one_of(self, choices: &[usize]) -> Result<usize> {
        self.integer_where(&either(choices), |number| choices.contains(&number))
    }

    /// What the given number stands for.
    pub(super) fn number_for<T: Copy>(self, choices: &[(f64, T)]) -> Result<T> {
        let allowed = either(choices.iter().map(|(number, _)| number));
        self.number_where(&allowed, |given| {
            let same = |(number, _): &&(f64, T)| (number - given).abs() < 1e-6;
            choices.iter().find(same).map(|&(_, meaning)| meaning)
        })
    }

    /// What the given word stands for, whatever its case, hyphens and underscores.
    pub(super) fn word<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        let letters = |word: &str| word.to_lowercase().replace(['-', '_', ' '], "");
        let allowed = either(choices.iter().map(|(word, _)| format!("\"{word}\"")));
        let given = letters(self.string(&allowed)?);
        let found = choices.iter().find(|(word, _)| letters(word) == given);
        found
            .map(|&(_, meaning)| meaning)
            .ok_or_else(|| self.refusal("is not allowed", &allowed))
    }

    pub(super) fn string(self, allowed: &str) -> Result<&'a str> {
        let text = self.get().and_then(DeValue::as_str);
        text.ok_or_else(|| self.misshapen(Shape::Text, allowed))
    }

    pub(super) fn boolean(self) -> Result<bool> {
        match self.get() {
            Some(&DeValue::Boolean(value)) => Ok(value),
            _ => self
                .word(&[("true", true), ("false", false)])
                .map_err(|_| self.refusal("is not allowed", "true or false")),
        }
    }

    /// A number of hertz, or text with a unit. `allowed` describes the `range`.
    pub(super) fn hertz(self, range: RangeInclusive<f64>, allowed: &str) -> Result<f64> {
        let hertz = match self.get() {
            Some(DeValue::String(text)) => {
                parse_hertz(text).map_err(|help| self.error("is not a frequency", help))?
            }
            _ => self.number_where(allowed, Some)?,
        };
        if !range.contains(&hertz) {
            return Err(self.refusal("is out of range", allowed));
        }
        Ok(hertz)
    }

    /// A string of ones and zeros, which spaces and underscores may group.
    pub(super) fn bits(self) -> Result<Vec<bool>> {
        let allowed = "ones and zeros in quotes, such as \"1111111111\"";
        let digits = self.string(allowed)?.chars();
        digits
            .filter(|&digit| !digit.is_whitespace() && digit != '_')
            .map(|digit| match digit {
                '0' | '1' => Ok(digit == '1'),
                _ => Err(self.refusal(&format!("holds {digit:?}"), allowed)),
            })
            .collect()
    }

    /// The elements of a list. `allowed` describes the whole list.
    pub(super) fn list<T>(
        self,
        lengths: RangeInclusive<usize>,
        allowed: &str,
        read: impl FnMut(Field<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(DeValue::Array(items)) = self.get() else {
            return Err(self.misshapen(Shape::List, allowed));
        };
        if !lengths.contains(&items.len()) {
            let noun = if items.len() == 1 { "entry" } else { "entries" };
            return Err(self.refusal(&format!("has {} {noun}", items.len()), allowed));
        }
        let element = |(index, item)| Self {
            index: Some(index),
            value: Some(item),
            ..self
        };
        items.iter().enumerate().map(element).map(read).collect()
    }

    /// A list of exactly `N` whole numbers.
    pub(super) fn integers<const N: usize>(
        self,
        range: RangeInclusive<usize>,
    ) -> Result<[usize; N]> {
        let (least, most) = (range.start(), range.end());
        let allowed = format!("a list of {N} whole numbers from {least} to {most}");
        let list = self.list(N..=N, &allowed, |item| item.integer(range.clone()))?;
        Ok(std::array::from_fn(|index| list[index]))
    }

    pub(super) fn table(self) -> Result<Table<'a>> {
        self.unchecked_table()?.checked(self.table.schema)
    }

    /// One whose unknown keys are yet to be refused.
    pub(super) fn unchecked_table(self) -> Result<Table<'a>> {
        let name = dotted(&self.table.name, self.key);
        let Some(DeValue::Table(entries)) = self.get() else {
            let keys = self.table.schema.iter().find(|(table, _)| *table == name);
            let keys = keys.map(|(_, keys)| keys.join(", ")).unwrap_or_default();
            let problem = match self.get() {
                None => "is missing",
                Some(_) => "is not a single table",
            };
            let help = format!("write one [{name}] table; its keys are {keys}");
            return Err(self.error(problem, help));
        };
        Ok(Table {
            name,
            path: self.path(),
            line: self.line(),
            entries,
            ..*self.table
        })
    }

    /// A repeated table. A lone one may have single brackets.
    pub(super) fn tables<T>(
        self,
        most: usize,
        mut read: impl FnMut(&Table<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let allowed = format!("1 to {most} tables that each start with [[{}]]", self.key);
        match self.get() {
            None => Err(self.error("is missing", format!("add {allowed}"))),
            Some(DeValue::Table(_)) => Ok(vec![read(&self.table()?)?]),
            Some(_) => self.list(1..=most, &allowed, |item| read(&item.table()?)),
        }
    }
}
