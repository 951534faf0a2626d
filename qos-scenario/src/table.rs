//! Reading TOML values so that every error knows its line.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use qos_core::{SettingError, unknown_name};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::Error;

/// The file that values come from.
pub(crate) struct Document<'a> {
    pub file: &'a str,
    line_ends: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(file: &'a str, text: &str) -> Self {
        Self { file, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    pub fn line_of(&self, offset: usize) -> u64 {
        self.line_ends.partition_point(|&end| end < offset) as u64 + 1
    }
}

/// Where a port or a flow and its keys stand, for errors that only the library can find.
#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct Place {
    line: u64,
    keys: Vec<(String, u64)>,
}

impl Place {
    pub fn line_of(&self, error: &SettingError) -> u64 {
        self.keys.iter().find(|(key, _)| key == error.key()).map_or(self.line, |(_, line)| *line)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    document: &'a Document<'a>,
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

pub(crate) struct Table<'a> {
    document: &'a Document<'a>,
    line: u64,
    /// Keys are in lower case, with `_` for `-`.
    pub entries: Vec<(String, Value<'a>)>,
}

impl<'a> Table<'a> {
    pub fn new(
        document: &'a Document<'a>,
        line: u64,
        table: &'a DeTable<'a>,
    ) -> Result<Self, Error> {
        let mut entries: Vec<(String, Value<'a>)> = Vec::new();
        for (key, value) in table {
            let value = Value { document, key: key.get_ref(), value };
            let key = value.key.trim().to_lowercase().replace('-', "_");
            if entries.len() >= 256 {
                return Err(value.error("too many keys; no table has more than a few dozen"));
            }
            if entries.iter().any(|(known, _)| *known == key) {
                return Err(value.error("given twice in different spellings; use one"));
            }
            entries.push((key, value));
        }
        Ok(Self { document, line, entries })
    }

    /// Refuses any key but these.
    pub fn allow(self, what: &str, keys: &[&str]) -> Result<Self, Error> {
        match self.entries.iter().find(|(key, _)| !keys.contains(&key.as_str())) {
            Some((key, value)) => {
                let message = unknown_name(&format!("{what} key"), key, keys.iter().copied());
                Err(Error::at_line(self.document.file, value.line(), message))
            }
            None => Ok(self),
        }
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.entries.iter().find(|(known, _)| known == key).map(|(_, value)| *value)
    }

    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Value<'a>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.get(key).map(read).transpose()
    }

    pub fn parse<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>, Error> {
        self.read(key, Value::parse)
    }

    pub fn require(&self, key: &str, example: &str) -> Result<Value<'a>, Error> {
        self.get(key).ok_or_else(|| {
            self.error(format_args!("`{key}` is missing; add it, as in {key} = {example}"))
        })
    }

    pub fn error(&self, problem: impl Display) -> Error {
        Error::at_line(self.document.file, self.line, problem)
    }

    /// For a problem that names its key.
    pub fn error_at(&self, key: Value<'_>, problem: impl Display) -> Error {
        Error::at_line(self.document.file, key.line(), problem)
    }

    pub fn place(&self) -> Place {
        let mut keys: Vec<_> =
            self.entries.iter().map(|(key, value)| (key.clone(), value.line())).collect();
        // A plugin's parameters are one level down.
        for table in self
            .entries
            .iter()
            .filter(|(_, value)| value.is_table())
            .filter_map(|(_, value)| value.table().ok())
        {
            keys.extend(table.entries.iter().map(|(key, value)| (key.clone(), value.line())));
        }
        Place { line: self.line, keys }
    }
}

impl<'a> Value<'a> {
    pub fn line(self) -> u64 {
        self.document.line_of(self.value.span().start)
    }

    pub fn error(self, problem: impl Display) -> Error {
        Error::at_line(self.document.file, self.line(), format_args!("`{}`: {problem}", self.key))
    }

    /// A string, or a number or truth value as it would be written in one.
    pub fn text(self) -> Result<String, Error> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.trim().into()),
            DeValue::Integer(number) => Ok(i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.as_str().into(), |number| number.to_string())),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            other => {
                Err(self.error(format_args!("expected one value, found this {}", other.type_str())))
            }
        }
    }

    pub fn keyword(self) -> Result<String, Error> {
        Ok(self.text()?.to_lowercase().replace('_', "-"))
    }

    pub fn one_of<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, Error> {
        let word = self.keyword()?;
        let found = choices.iter().find(|(name, _)| *name == word).map(|(_, choice)| *choice);
        found.ok_or_else(|| {
            self.error(unknown_name("value", &word, choices.iter().map(|(name, _)| *name)))
        })
    }

    pub fn truth(self) -> Result<bool, Error> {
        self.one_of(&[("true", true), ("false", false)])
    }

    pub fn parse<T: FromStr<Err: Display>>(self) -> Result<T, Error> {
        self.text()?.parse().map_err(|error| self.error(error))
    }

    pub fn within<T: FromStr<Err: Display> + Ord + Display + Copy>(
        self,
        range: RangeInclusive<T>,
    ) -> Result<T, Error> {
        let value = self.parse()?;
        SettingError::check_range(self.key, value, *range.start(), *range.end())
            .map_err(|error| Error::at_line(self.document.file, self.line(), error))?;
        Ok(value)
    }

    pub fn whole(self, range: RangeInclusive<u64>) -> Result<u64, Error> {
        let text = self.text()?;
        whole_number(&text).filter(|number| range.contains(number)).ok_or_else(|| {
            self.error(format_args!(
                "{text:?} is not a whole number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    /// One value, or `{ min = …, max = … }`.
    pub fn spread<T: FromStr<Err: Display> + Ord + Display + Copy>(
        self,
        range: RangeInclusive<T>,
    ) -> Result<RangeInclusive<T>, Error> {
        if !self.is_table() {
            return self.within(range).map(|value| value..=value);
        }
        let table = self.table()?.allow(self.key, &["min", "max"])?;
        let end = |key| table.require(key, "…")?.within(range.clone());
        let (min, max) = (end("min")?, end("max")?);
        if min > max {
            return Err(self.error(format_args!("`min` ({min}) is above `max` ({max}); swap them")));
        }
        Ok(min..=max)
    }

    pub fn is_table(self) -> bool {
        self.value.get_ref().is_table()
    }

    pub fn table(self) -> Result<Table<'a>, Error> {
        let table = self
            .value
            .get_ref()
            .as_table()
            .ok_or_else(|| self.error("expected a table, as in { key = value }"))?;
        Table::new(self.document, self.line(), table)
    }

    /// The table that a lone value is short for.
    pub fn as_table_of(self, key: &str) -> Table<'a> {
        Table { document: self.document, line: self.line(), entries: vec![(key.into(), self)] }
    }

    /// The items of a list; anything else is a list of one.
    pub fn items(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => items.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }
}

/// Takes `6000.0` and `6e3` too.
pub(crate) fn whole_number(text: &str) -> Option<u64> {
    let is_bare = text.ends_with(|last: char| last.is_ascii_digit());
    text.parse::<qos_core::Size>().ok().filter(|_| is_bare).map(qos_core::Size::as_bytes)
}
