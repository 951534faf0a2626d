//! Adding, changing and removing classes, while packets are queued.

use alloc::boxed::Box;
use alloc::format;

use super::profiles::Terms;
use super::{Dropped, Port};
use crate::{
    ClassIndex, ClassSpec, Contract, DropReason, FlowError, FlowId, FlowIndex, QueueManager,
    SettingError, Time,
};

fn naming(class: &str) -> impl Fn(SettingError) -> SettingError {
    move |error| SettingError::new(error.key(), format!("class `{class}`: {error}"))
}

impl<P> Port<P> {
    /// Adds a class, or gives the one of that name a new spec, even another parent. Flows join it
    /// through [`FlowSpec::class`](crate::FlowSpec::class). If this fails, nothing changes.
    ///
    /// No change to a class touches a promise that has been made.
    pub fn set_class(
        &mut self,
        now: Time,
        name: &str,
        spec: &ClassSpec,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), SettingError> {
        let now = self.advance(now, &mut on_drop);
        let old = self.classes.index_of(name);
        let counts_flows = self.plugins.admission.can_promise();
        let parent =
            self.classes.check(old, spec, &self.config.link, counts_flows).map_err(naming(name))?;
        let manager = self.manager_for(spec).map_err(naming(name))?;
        let index = old.unwrap_or(self.classes.next_index());
        (self.plugins.scheduler)
            .set_class(now, index, parent, spec, &self.registry, &self.store.packets)
            .map_err(naming(name))?;
        let old = old.map(|old| self.classes.get(old));
        let outdated = old
            .filter(|old| old.spec.best_effort != spec.best_effort)
            .and_then(|old| old.best_effort);
        self.classes.set(name, spec, parent);
        if let Some(FlowId { index, .. }) = outdated {
            self.take_whole_flow_in_hand(index);
            self.accounts.chain_anew(&self.in_hand, &mut self.store.packets);
            self.set_manager(index, manager);
            self.put_back_in_hand();
            self.return_refused(&mut on_drop);
        }
        Ok(())
    }

    /// Removes a class, the classes below it and all their flows, as
    /// [`remove_flow`](Self::remove_flow) would.
    pub fn remove_class(
        &mut self,
        now: Time,
        name: &str,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let top = self.classes.find("class", name)?;
        self.advance(now, &mut on_drop);
        for (class, _) in self.classes.below(top).into_iter().rev() {
            if let Some(flow) = self.classes.get_mut(class).best_effort.take() {
                self.close_best_effort(flow.index, &mut on_drop);
            }
            while let Some(&flow) = self.classes.get(class).flows.first() {
                self.remove_flow(now, self.accounts.id_of(flow), &mut on_drop)?;
            }
            self.plugins.scheduler.remove_class(class);
            self.classes.remove(class);
        }
        self.look_for_quiet();
        Ok(())
    }

    /// The handle for a class's traffic that has no reservation. It is the same at each call, and
    /// good until the class is removed.
    pub fn best_effort_of(&mut self, class: &str) -> Result<FlowId, FlowError> {
        let class = self.classes.find("class", class)?;
        if let Some(flow) = self.classes.get(class).best_effort {
            return Ok(flow);
        }
        let manager = self.manager_for(&self.classes.get(class).spec)?;
        self.accounts.check_room(1)?;
        let index = self.accounts.open();
        let contract = Contract { class, ..self.best_effort_contract() };
        let now = self.clock.now();
        self.settled_scheduler().set_flow(now, index, &contract);
        self.record(index, Terms::best_effort(contract));
        self.set_manager(index, manager);
        Ok(*self.classes.get_mut(class).best_effort.insert(self.accounts.id_of(index)))
    }

    /// The spec of the class of that name.
    pub fn class(&self, name: &str) -> Option<&ClassSpec> {
        self.classes.index_of(name).map(|class| &self.classes.get(class).spec)
    }

    /// Its classes with their names, each after its parent.
    pub fn classes(&self) -> impl Iterator<Item = (&str, &ClassSpec)> {
        let all = self.classes.below(ClassIndex::ROOT).into_iter().skip(1);
        all.map(|(class, _)| self.classes.get(class))
            .map(|class| (class.name.as_str(), &class.spec))
    }

    fn manager_for(&self, spec: &ClassSpec) -> Result<Option<Box<dyn QueueManager>>, SettingError> {
        self.registry.manager(spec.best_effort.as_ref(), &self.config.link)
    }

    fn close_best_effort(&mut self, flow: FlowIndex, on_drop: &mut impl FnMut(Dropped<P>)) {
        self.take_whole_flow_in_hand(flow);
        self.drop_in_hand(DropReason::FlowRemoved, on_drop);
        self.set_manager(flow, None);
        let now = self.clock.now();
        self.settled_scheduler().remove_flow(now, flow);
        self.strike(flow);
        self.accounts.close(flow);
    }
}
