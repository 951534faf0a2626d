//! Adding, changing and removing classes, while packets are queued.

use alloc::boxed::Box;
use alloc::format;

use super::Control;
use super::profiles::Terms;
use crate::port::datapath::DataPath;
use crate::{
    ClassIndex, ClassSpec, Contract, DropReason, Dropped, FlowError, FlowId, FlowIndex,
    QueueManager, SettingError, Time,
};

fn naming(class: &str) -> impl Fn(SettingError) -> SettingError {
    move |error| SettingError::new(error.key(), format!("class `{class}`: {error}"))
}

impl Control {
    pub fn set_class<P>(
        &mut self,
        path: &mut DataPath<P>,
        now: Time,
        name: &str,
        spec: &ClassSpec,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), SettingError> {
        path.advance(now, &mut on_drop);
        let old = self.classes.index_of(name);
        let counts_flows = self.policy.admission.can_promise();
        let parent =
            self.classes.check(old, spec, &self.config.link, counts_flows).map_err(naming(name))?;
        let manager = self.manager_for(spec).map_err(naming(name))?;
        let index = old.unwrap_or(self.classes.next_index());
        path.set_class(index, parent, spec, &self.registry).map_err(naming(name))?;
        let old = old.map(|old| self.classes.get(old));
        let outdated = old
            .filter(|old| old.spec.best_effort != spec.best_effort)
            .and_then(|old| old.best_effort);
        self.classes.set(name, spec, parent);
        if let Some(FlowId { index, .. }) = outdated {
            path.replace_manager(index, manager);
            path.requeue_withdrawn();
            path.return_refused(&mut on_drop);
        }
        Ok(())
    }

    pub fn remove_class<P>(
        &mut self,
        path: &mut DataPath<P>,
        now: Time,
        name: &str,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let top = self.classes.find("class", name)?;
        path.advance(now, &mut on_drop);
        for (class, _) in self.classes.below(top).into_iter().rev() {
            if let Some(flow) = self.classes.get_mut(class).best_effort.take() {
                self.close_best_effort(path, flow.index, &mut on_drop);
            }
            while let Some(&flow) = self.classes.get(class).flows.first() {
                self.remove_flow(path, now, path.buffer().accounts().id_of(flow), &mut on_drop)?;
            }
            path.plugins_mut().scheduler_mut().remove_class(class);
            self.classes.remove(class);
        }
        self.look_for_quiet(path);
        Ok(())
    }

    pub fn best_effort_of<P>(
        &mut self,
        path: &mut DataPath<P>,
        class: &str,
    ) -> Result<FlowId, FlowError> {
        let class = self.classes.find("class", class)?;
        if let Some(flow) = self.classes.get(class).best_effort {
            return Ok(flow);
        }
        let manager = self.manager_for(&self.classes.get(class).spec)?;
        path.make_room_for_accounts(1)?;
        let index = path.open_account();
        let contract = Contract { class, ..self.best_effort_contract() };
        let now = path.now();
        path.settled_scheduler().set_flow(now, index, &contract);
        self.record(path, index, Terms::best_effort(contract));
        path.set_manager(index, manager);
        Ok(*self.classes.get_mut(class).best_effort.insert(path.buffer().accounts().id_of(index)))
    }

    pub fn class(&self, name: &str) -> Option<&ClassSpec> {
        self.classes.index_of(name).map(|class| &self.classes.get(class).spec)
    }

    pub fn classes(&self) -> impl Iterator<Item = (&str, &ClassSpec)> {
        let all = self.classes.below(ClassIndex::ROOT).into_iter().skip(1);
        all.map(|(class, _)| self.classes.get(class))
            .map(|class| (class.name.as_str(), &class.spec))
    }

    fn manager_for(&self, spec: &ClassSpec) -> Result<Option<Box<dyn QueueManager>>, SettingError> {
        self.registry.manager(spec.best_effort.as_ref(), &self.config.link)
    }

    fn close_best_effort<P>(
        &mut self,
        path: &mut DataPath<P>,
        flow: FlowIndex,
        on_drop: &mut impl FnMut(Dropped<P>),
    ) {
        path.replace_manager(flow, None);
        path.drop_withdrawn(DropReason::FlowRemoved, on_drop);
        let now = path.now();
        path.settled_scheduler().remove_flow(now, flow);
        self.erase(path, flow);
        path.close_account(flow);
    }
}
