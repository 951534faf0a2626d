//! A port's classes by name, and what each has given to its children.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use hashbrown::HashMap;

use crate::{
    ClassIndex, ClassSpec, Contract, FlowId, FlowIndex, Link, Rate, Refusal, SettingError,
    Shortfall, Size, limits, unknown_name,
};

pub(super) struct Class {
    pub name: String,
    pub spec: ClassSpec,
    pub parent: ClassIndex,
    pub subclasses: BTreeSet<ClassIndex>,
    /// Empty for the root, which is never removed.
    pub flows: BTreeSet<FlowIndex>,
    pub best_effort: Option<FlowId>,
    to_subclasses: u128,
    to_flows: u128,
}

impl Class {
    fn new(name: &str, spec: ClassSpec) -> Self {
        let (parent, subclasses, flows, best_effort) = Default::default();
        Self {
            name: name.into(),
            spec,
            parent,
            subclasses,
            flows,
            best_effort,
            to_subclasses: 0,
            to_flows: 0,
        }
    }

    /// What its children have. Flows that no admission test has checked do not count.
    fn given(&self, counts_flows: bool) -> u128 {
        self.to_subclasses + if counts_flows { self.to_flows } else { 0 }
    }
}

pub(super) struct ClassBook {
    /// The root comes first.
    classes: Vec<Class>,
    by_name: HashMap<String, ClassIndex>,
    vacant: Vec<ClassIndex>,
}

fn bits(rate: Rate) -> u128 {
    rate.as_bits().into()
}

fn rate(bits: u128) -> Rate {
    Rate::bit(u64::try_from(bits).unwrap_or(u64::MAX))
}

impl ClassBook {
    pub fn new(link: &Link) -> Self {
        let root = Class::new("", ClassSpec::new(link.rate));
        Self { classes: [root].into(), by_name: HashMap::new(), vacant: Vec::new() }
    }

    pub fn get(&self, class: ClassIndex) -> &Class {
        &self.classes[class.get()]
    }

    pub fn get_mut(&mut self, class: ClassIndex) -> &mut Class {
        &mut self.classes[class.get()]
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn index_of(&self, name: &str) -> Option<ClassIndex> {
        self.by_name.get(name).copied()
    }

    /// The class that the setting `key` names.
    pub fn find(&self, key: &str, name: &str) -> Result<ClassIndex, SettingError> {
        self.index_of(name).ok_or_else(|| {
            let names = self.below(ClassIndex::ROOT).into_iter().skip(1);
            let names: Vec<_> = names.map(|(class, _)| self.get(class).name.as_str()).collect();
            SettingError::new(key, unknown_name("class", name, names.iter().copied()))
        })
    }

    /// A class and all below it, parents first, each with its depth from there.
    pub fn below(&self, top: ClassIndex) -> Vec<(ClassIndex, usize)> {
        let (mut found, mut next) = (Vec::from([(top, 0)]), 0);
        while let Some(&(class, depth)) = found.get(next) {
            found.extend(self.get(class).subclasses.iter().map(|&child| (child, depth + 1)));
            next += 1;
        }
        found
    }

    /// A class and those above it, without the root.
    fn lineage(&self, class: ClassIndex) -> impl Iterator<Item = ClassIndex> + '_ {
        core::iter::successors(Some(class), |&class| Some(self.get(class).parent))
            .take_while(|&class| class != ClassIndex::ROOT)
    }

    fn describe(&self, class: ClassIndex) -> String {
        match class {
            ClassIndex::ROOT => "the port".into(),
            _ => format!("class `{}`", self.get(class).name),
        }
    }

    /// The index that the next class will get.
    pub fn next_index(&self) -> ClassIndex {
        self.vacant.last().copied().unwrap_or(ClassIndex(self.classes.len() as u32))
    }

    /// Checks the spec of a new class, or of the class `old`, and finds its parent.
    pub fn check(
        &self,
        old: Option<ClassIndex>,
        spec: &ClassSpec,
        link: &Link,
        counts_flows: bool,
    ) -> Result<ClassIndex, SettingError> {
        check_ranges(spec, link)?;
        let parent =
            spec.parent.as_ref().map_or(Ok(ClassIndex::ROOT), |name| self.find("parent", name))?;
        let own = old.map(|old| self.get(old));
        if own.is_none_or(|own| own.parent != parent) {
            self.check_place(old, parent)?;
        }
        let needed = own.map_or(0, |own| own.given(counts_flows));
        if needed > bits(spec.rate) {
            let message = format!(
                "its `rate` ({}) is below the {} of its children; raise it",
                spec.rate,
                rate(needed)
            );
            return Err(SettingError::new("rate", message));
        }
        let returned = own.filter(|own| own.parent == parent).map_or(0, |own| bits(own.spec.rate));
        let above = self.get(parent);
        let total = above.given(counts_flows) - returned + bits(spec.rate);
        if total > bits(above.spec.rate) {
            let message = format!(
                "with it the children of {} would be promised {}, and that has {}; lower a `rate`",
                self.describe(parent),
                rate(total),
                above.spec.rate
            );
            return Err(SettingError::new("rate", message));
        }
        Ok(parent)
    }

    fn check_place(&self, old: Option<ClassIndex>, parent: ClassIndex) -> Result<(), SettingError> {
        let height = old.and_then(|old| self.below(old).pop()).map_or(0, |(_, depth)| depth);
        let message = if self.lineage(parent).any(|above| Some(above) == old) {
            format!("under {} it would be its own ancestor", self.describe(parent))
        } else if self.lineage(parent).count() + height >= limits::MAX_CLASS_DEPTH {
            format!("classes may be nested {} deep, and no more", limits::MAX_CLASS_DEPTH)
        } else if old.is_none() && self.by_name.len() >= limits::MAX_CLASSES {
            format!("the port has its limit of {} classes", limits::MAX_CLASSES)
        } else {
            return Ok(());
        };
        Err(SettingError::new("parent", message))
    }

    /// Adds a class at `next_index`, or changes one.
    pub fn set(&mut self, name: &str, spec: &ClassSpec, parent: ClassIndex) {
        let index =
            self.index_of(name).inspect(|&old| self.leave_parent(old)).unwrap_or_else(|| {
                let (index, class) = (self.next_index(), Class::new(name, spec.clone()));
                match self.vacant.pop() {
                    Some(_) => self.classes[index.get()] = class,
                    None => self.classes.push(class),
                }
                self.by_name.insert(name.into(), index);
                index
            });
        (self.get_mut(index).spec, self.get_mut(index).parent) = (spec.clone(), parent);
        self.get_mut(parent).subclasses.insert(index);
        self.get_mut(parent).to_subclasses += bits(spec.rate);
    }

    /// Removes a class that has no children.
    pub fn remove(&mut self, class: ClassIndex) {
        self.leave_parent(class);
        self.by_name.remove(&self.classes[class.get()].name);
        self.vacant.push(class);
    }

    fn leave_parent(&mut self, class: ClassIndex) {
        let (parent, own) = (self.get(class).parent, bits(self.get(class).spec.rate));
        self.get_mut(parent).subclasses.remove(&class);
        self.get_mut(parent).to_subclasses -= own;
    }

    /// Whether a flow's rate fits its class, in place of `old`.
    pub fn check_flow(&self, flow: &Contract, old: Option<&Contract>) -> Result<(), Refusal> {
        let class = self.get(flow.class);
        let returned = old.filter(|old| old.class == flow.class).map_or(0, rate_of);
        let free = (bits(class.spec.rate) + returned).saturating_sub(class.given(true));
        if rate_of(flow) <= free {
            return Ok(());
        }
        let message = format!(
            "it needs {:.4}, and {} has {:.4} of its {} free",
            rate(rate_of(flow)),
            self.describe(flow.class),
            rate(free),
            class.spec.rate
        );
        Err(Refusal::new(Shortfall::Rate(rate(rate_of(flow) - free)), message))
    }

    pub fn give_rate_to(&mut self, flow: &Contract) {
        self.get_mut(flow.class).to_flows += rate_of(flow);
    }

    pub fn take_rate_from(&mut self, flow: &Contract) {
        self.get_mut(flow.class).to_flows -= rate_of(flow);
    }

    pub fn add_flow(&mut self, index: FlowIndex, flow: &Contract) {
        self.give_rate_to(flow);
        if flow.class != ClassIndex::ROOT {
            self.get_mut(flow.class).flows.insert(index);
        }
    }

    pub fn remove_flow(&mut self, index: FlowIndex, flow: &Contract) {
        self.take_rate_from(flow);
        self.get_mut(flow.class).flows.remove(&index);
    }
}

fn rate_of(flow: &Contract) -> u128 {
    bits(flow.wire_rate.unwrap_or_default()) * u128::from(flow.copies)
}

fn check_ranges(spec: &ClassSpec, link: &Link) -> Result<(), SettingError> {
    SettingError::check_range("rate", spec.rate, Rate::bit(1), limits::MAX_RATE)?;
    match (spec.ceil, spec.burst) {
        (Some(ceil), _) if ceil < spec.rate => {
            let message = format!("`ceil` ({ceil}) is below `rate` ({}); raise it", spec.rate);
            return Err(SettingError::new("ceil", message));
        }
        (Some(ceil), _) => SettingError::check_range("ceil", ceil, spec.rate, limits::MAX_RATE)?,
        (None, Some(_)) => {
            return Err(SettingError::new("burst", "`burst` needs a `ceil`; add one"));
        }
        (None, None) => {}
    }
    let sizes =
        [("burst", spec.burst, link.max_packet.into()), ("quantum", spec.quantum, Size::bytes(1))];
    sizes.into_iter().try_for_each(|(key, size, least)| {
        SettingError::check_range(key, size.unwrap_or(least), least, limits::MAX_FLOW_BYTES)
    })
}
