//! Finding ports, classes and flows by name.

use std::collections::HashMap;

use qos_core::unknown_name;

use crate::table::{Table, Value};
use crate::text::folded;
use crate::{BEST_EFFORT, Error};

/// The names of one kind of thing. They are found in any letter case.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Names {
    what: &'static str,
    exact: HashMap<String, usize>,
    /// `None` where two names differ only in case.
    loose: HashMap<String, Option<usize>>,
    in_order: Vec<String>,
}

impl Names {
    pub fn new(what: &'static str) -> Self {
        Self { what, exact: HashMap::new(), loose: HashMap::new(), in_order: Vec::new() }
    }

    pub(crate) fn add(&mut self, table: &Table<'_>, example: &str) -> Result<String, Error> {
        let (known, number) = (self.in_order.len(), self.add_or_repeat(table, example)?);
        let (what, name) = (self.what, self.name(number));
        if number < known {
            return Err(table
                .require("name", example)?
                .error(format_args!("there is already a {what} `{name}`; rename one")));
        }
        Ok(name.into())
    }

    /// The number of a table's `name`, which may be known already.
    pub(crate) fn add_or_repeat(
        &mut self,
        table: &Table<'_>,
        example: &str,
    ) -> Result<usize, Error> {
        self.number_of(table.require("name", example)?)
    }

    pub(crate) fn number_of(&mut self, value: Value<'_>) -> Result<usize, Error> {
        let name = Some(value.text()?)
            .filter(|name| folded(name) != BEST_EFFORT)
            .unwrap_or(BEST_EFFORT.into());
        if name.is_empty() {
            return Err(value.error("it is empty; write a name"));
        }
        Ok(self.exact.get(&name).copied().unwrap_or_else(|| {
            self.push(name);
            self.in_order.len() - 1
        }))
    }

    pub(crate) fn name(&self, number: usize) -> &str {
        &self.in_order[number]
    }

    /// The number of the name that a key gives.
    pub(crate) fn pick(&self, value: Value<'_>) -> Result<usize, Error> {
        self.find(&value.text()?).map_err(|problem| value.error(problem))
    }

    pub(crate) fn push(&mut self, name: String) {
        let index = self.in_order.len();
        self.loose.entry(folded(&name)).and_modify(|taken| *taken = None).or_insert(Some(index));
        self.exact.insert(name.clone(), index);
        self.in_order.push(name);
    }

    pub(crate) fn find_exactly(&self, name: &str) -> Option<usize> {
        self.exact.get(name).copied()
    }

    pub fn find(&self, name: &str) -> Result<usize, String> {
        match self
            .exact
            .get(name)
            .map(|&index| Some(index))
            .or_else(|| self.loose.get(&folded(name)).copied())
        {
            Some(Some(index)) => Ok(index),
            Some(None) => {
                Err(format!("`{name}` could be several {}s; match its letter case", self.what))
            }
            None => Err(unknown_name(self.what, name, self.in_order.iter().map(String::as_str))),
        }
    }
}
