//! A plugin's entry in the registry.

use alloc::boxed::Box;

use super::{Param, Params};
use crate::{Admission, Link, Regulator, Scheduler, SchedulerTraits, SettingError};

type Built<T> = Result<Box<T>, SettingError>;

/// What an admission test is told of the port it guards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pair {
    /// The link.
    pub link: Link,
    /// What the scheduler says of itself.
    pub scheduler: SchedulerTraits,
}

/// A named regulator and scheduler. Its parameters go to whichever of them declares each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preset {
    /// The regulator's name.
    pub regulator: &'static str,
    /// The regulator for flows whose contracts the first cannot use.
    pub fallback: Option<&'static str>,
    /// The scheduler's name.
    pub scheduler: &'static str,
}

/// The kinds of plugin. Each has its own names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum PluginKind {
    /// A [`Regulator`].
    Regulator,
    /// A [`Scheduler`].
    Scheduler,
    /// An [`Admission`] test.
    Admission,
    /// A [`Preset`].
    Discipline,
}

impl PluginKind {
    /// The scenario key that chooses a plugin of this kind.
    pub const fn key(self) -> &'static str {
        match self {
            Self::Regulator => "regulator",
            Self::Scheduler => "scheduler",
            Self::Admission => "admission",
            Self::Discipline => "discipline",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Factory {
    Regulator(fn(&Params, &Link) -> Built<dyn Regulator>),
    Scheduler(fn(&Params, &Link) -> Built<dyn Scheduler>),
    Admission { fit: fn(&Pair) -> Option<u8>, build: fn(&Params, &Pair) -> Built<dyn Admission> },
    Preset(Preset),
}

/// A plugin's name, its manual entry and the way to build it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Plugin {
    /// The name users choose it by: lower-case letters, digits, `-` and a final `+`.
    pub name: &'static str,
    /// What it does, in a line.
    pub summary: &'static str,
    /// Its parameters. The registry refuses any others.
    pub params: &'static [Param],
    pub(super) factory: Factory,
}

impl Plugin {
    /// A regulator.
    pub const fn regulator(
        name: &'static str,
        summary: &'static str,
        build: fn(&Params, &Link) -> Built<dyn Regulator>,
    ) -> Self {
        Self { name, summary, params: &[], factory: Factory::Regulator(build) }
    }

    /// A scheduler.
    pub const fn scheduler(
        name: &'static str,
        summary: &'static str,
        build: fn(&Params, &Link) -> Built<dyn Scheduler>,
    ) -> Self {
        Self { name, summary, params: &[], factory: Factory::Scheduler(build) }
    }

    /// An admission test. A port that names none takes the one whose `fit` is highest.
    pub const fn admission(
        name: &'static str,
        summary: &'static str,
        fit: fn(&Pair) -> Option<u8>,
        build: fn(&Params, &Pair) -> Built<dyn Admission>,
    ) -> Self {
        Self { name, summary, params: &[], factory: Factory::Admission { fit, build } }
    }

    /// A preset.
    pub const fn preset(name: &'static str, summary: &'static str, preset: Preset) -> Self {
        Self { name, summary, params: &[], factory: Factory::Preset(preset) }
    }

    /// Declares its parameters.
    #[must_use]
    pub const fn with_params(mut self, params: &'static [Param]) -> Self {
        self.params = params;
        self
    }

    /// Its kind.
    pub const fn kind(&self) -> PluginKind {
        match self.factory {
            Factory::Regulator(_) => PluginKind::Regulator,
            Factory::Scheduler(_) => PluginKind::Scheduler,
            Factory::Admission { .. } => PluginKind::Admission,
            Factory::Preset(_) => PluginKind::Discipline,
        }
    }
}

inventory::collect!(Plugin);

/// Adds a [`Plugin`] to every [`Registry`](crate::Registry) of the program.
///
/// The linker drops the entry if nothing else names its crate, and often when the crate is linked
/// into C. [`Registry::register`](crate::Registry::register) always works.
#[macro_export]
macro_rules! register {
    ($plugin:expr) => {
        $crate::inventory::submit! { $plugin }
    };
}
