//! Changing the link's rate while packets are queued.
//!
//! A promise stays only if admission would give it again at the new rate, with an allowance for what
//! has been sent early on rate that the link no longer has. `surviving_promises` decides that.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;

use super::Control;
use super::contracts::{Policy, new_admission};
use super::memory::Growth;
use super::profiles::Terms;
use crate::port::datapath::{DataPath, Plugins};
use crate::{
    Admission, Contract, Dropped, FlowError, FlowId, FlowIndex, Link, Order, Pair, PortConfig,
    Promise, Rate, Refusal, SettingError, Shortfall, Span, Time, limits,
};

pub(super) const WITHDRAWN: &str = "its promise was withdrawn when the link's rate changed";
pub(super) const OUTDATED_STAMPS: &str =
    "the port's stamps were set up for a faster link; `reconfigure` it when its flows have gone";

pub(super) struct RateChanges {
    /// The rate that admission counts on. After a rise it stays low while packets wait that were
    /// delayed at the low rate, since a new flow could make those late.
    tested_at: Rate,
    /// When those packets have left.
    tested_until: Time,
    /// Work that promised flows are behind by, in bit/s × ns, and when that was.
    owed: (u128, Time),
    has_fallen: bool,
}

impl RateChanges {
    pub fn new(rate: Rate) -> Self {
        Self { tested_at: rate, tested_until: Time::ZERO, owed: (0, Time::ZERO), has_fallen: false }
    }

    pub fn note_quiet(&mut self) {
        (self.tested_until, self.owed.0) = (Time::ZERO, 0);
    }

    pub fn note_new_plugins(&mut self, rate: Rate) {
        *self = Self { has_fallen: self.has_fallen, ..Self::new(rate) };
    }
}

fn work(rate: Rate, span: Span) -> u128 {
    u128::from(rate.as_bits()) * u128::from(span.as_nanos())
}

/// How long some work takes, up to a day.
pub(super) fn time_for(work: u128, rate: Rate) -> Span {
    let nanos = work.div_ceil(rate.as_bits().max(1).into());
    Span::nanos(nanos.min(limits::MAX_SPAN.as_nanos().into()) as u64)
}

/// All that a change needs and that can fail.
struct Change {
    link: Link,
    tested_at: Rate,
    /// How long best effort's early service is still being paid for, and the work that this loses.
    wait: Span,
    owed: u128,
    withdrawn: Vec<FlowId>,
    admission: Box<dyn Admission>,
    /// For a scheduler that cannot follow the rate.
    successor: Option<Plugins>,
}

impl Control {
    pub fn set_rate<P>(
        &mut self,
        path: &mut DataPath<P>,
        now: Time,
        rate: Rate,
        may_withdraw: bool,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<Vec<FlowId>, FlowError> {
        let link = Link { rate, ..self.config.link };
        link.check()?;
        if self
            .policy
            .admission_choice
            .as_ref()
            .is_some_and(|test| self.registry.is_signalled(test))
        {
            let message = "the port signals, so it does not know whose promises to withdraw, and its `rate` cannot change";
            return Err(SettingError::new("rate", message).into());
        }
        let now = path.advance(now, &mut on_drop);
        if rate == self.config.link.rate {
            return Ok(Vec::new());
        }
        self.release_pending(now);
        self.free_transit(path);
        let mut change = self.plan_rate_change(path, link)?;
        if let count @ 1.. = change.withdrawn.len()
            && !may_withdraw
        {
            let lacking = self.spare.reserved_rate() - rate;
            let shortfall =
                if lacking > Rate::ZERO { Shortfall::Rate(lacking) } else { Shortfall::Other };
            return Err(Refusal::new(
                shortfall,
                format!("at {rate}, {count} of its promises would not hold"),
            )
            .into());
        }
        let withdrawn = core::mem::take(&mut change.withdrawn);
        withdrawn.iter().for_each(|&flow| self.withdraw_promise(path, flow));
        self.take_rate(path, change);
        path.return_refused(&mut on_drop);
        self.look_for_quiet(path);
        Ok(withdrawn)
    }

    fn plan_rate_change<P>(
        &mut self,
        path: &mut DataPath<P>,
        link: Link,
    ) -> Result<Change, SettingError> {
        let (now, old, traits) = (path.now(), self.config.link.rate, path.traits());
        let others_wait =
            self.has_more_than_best_effort(path) && self.policy.admission.can_promise();
        let follows = path.plugins_mut().scheduler_mut().set_link_rate(now, old);
        let depends_on_others = !matches!(traits.order, Order::GuaranteedRate | Order::Classes);
        let is_settled = self.rate_changes.tested_until <= now;
        let tested_at = match () {
            () if !others_wait || !depends_on_others => link.rate,
            () if is_settled => link.rate.min(old),
            () => link.rate.min(self.rate_changes.tested_at),
        };
        let (mut wait, mut owed) = (Span::ZERO, 0);
        if others_wait && traits.shares_by_rate && traits.order != Order::Classes {
            // The rate that the link loses is like a new flow, but one that cannot wait for its start.
            let lost = old - link.rate;
            wait = self.wait_for_rate(
                path,
                None,
                &Contract { wire_rate: Some(lost), ..Contract::default() },
            );
            owed = self.still_owed(now) + work(lost, wait + path.link_time_owed());
        }
        let withdrawn = match () {
            () if !follows && others_wait => self.promised_flows(path)?,
            () if link.rate > old => Vec::new(),
            () => self.broken_promises(path, Link { rate: tested_at, ..link }, owed)?,
        };
        let successor = (!follows).then(|| self.scheduler_for(path, link)).transpose()?;
        let admission = self.empty_admission(path, Link { rate: tested_at, ..link })?;
        Ok(Change { link, tested_at, wait, owed, withdrawn, admission, successor })
    }

    /// Best effort has been held back since the last change, so the spare rate has been paying.
    fn still_owed(&self, now: Time) -> u128 {
        let (owed, since) = self.rate_changes.owed;
        let spare = self.config.link.rate - self.spare.reserved_rate();
        if self.spare.is_settled_at(now) {
            0
        } else {
            owed.saturating_sub(work(spare, now - since))
        }
    }

    pub(super) fn empty_admission<P>(
        &self,
        path: &DataPath<P>,
        link: Link,
    ) -> Result<Box<dyn Admission>, SettingError> {
        let pair = Pair { link, scheduler: path.traits() };
        new_admission(&self.registry, self.policy.admission_choice.as_ref(), &pair)
    }

    fn scheduler_for<P>(
        &mut self,
        path: &mut DataPath<P>,
        link: Link,
    ) -> Result<Plugins, SettingError> {
        let config = PortConfig { link, ..self.config.clone() };
        let (_, mut plugins) = Policy::new(
            &self.registry,
            &self.policy.discipline,
            &config,
            &self.classes,
            path.now(),
        )?;
        for flow in path.buffer().accounts().flows().map(|flow| &self.terms_of(path, flow).contract)
        {
            if !flow.is_best_effort {
                plugins.scheduler().check_flow(flow)?;
            }
        }
        let growth = Growth { successor: Some(&mut plugins), ..Growth::default() };
        self.make_room(path, growth, || {
            SettingError::no_memory("max_packets", "a second scheduler's queues")
        })?;
        Ok(plugins)
    }

    /// The flow keeps its rate, its regulator and its packets.
    fn withdraw_promise<P>(&mut self, path: &mut DataPath<P>, flow: FlowId) {
        if Some(flow) == self.transit.flow {
            self.transit.is_withdrawn = true;
            return;
        }
        let old = self.terms_of(path, flow.index);
        let new = Terms::new(&old.spec, old.contract, Promise::Nothing(WITHDRAWN), old.regulator);
        let new = Terms { ties: old.ties, ..new };
        match path.plugins().scheduler().must_requeue(&old.contract, &new.contract) {
            true => path.withdraw_flow(flow.index),
            false => path.withdraw_held(flow.index),
        }
        self.repeal(path, flow.index, new.regulator);
        self.enact(path, flow.index, new, Span::ZERO);
    }

    fn take_rate<P>(&mut self, path: &mut DataPath<P>, change: Change) {
        let Change { link, tested_at, wait, owed, admission, successor, .. } = change;
        let (now, traits, was_behind) = (path.now(), path.traits(), self.falls_behind(path));
        self.rate_changes.has_fallen |= link.rate < self.config.link.rate;
        self.config.link = link;
        self.replace_admission(path, admission, tested_at);
        if tested_at < link.rate {
            let until = if traits.isolates_flows() { now + self.horizon() } else { Time::MAX };
            self.rate_changes.tested_until = until;
            self.awaits_quiet = true;
        }
        let oversubscribes = path.plugins().scheduler().oversubscribes();
        self.classes.set_root_rate(link.rate, oversubscribes, self.policy.admission.can_promise());
        path.set_link_rate(link.rate);
        match successor {
            Some(plugins) => self.change_scheduler(path, plugins),
            None if traits.order == Order::Classes => {
                let root = crate::ClassIndex::ROOT;
                // Only its scheduler could be refused, and that stays.
                let _ = path.set_class(root, root, &self.classes.get(root).spec, &self.registry);
            }
            None => {}
        }

        let spare = link.rate - self.spare.reserved_rate();
        self.rate_changes.owed = (owed, now);
        if was_behind && traits.shares_by_rate && traits.order != Order::Classes {
            self.hold_best_effort_until(path, now + limits::MAX_SPAN);
        } else if owed > 0 && !self.is_overbooked() {
            self.hold_best_effort_until(path, now + time_for(owed, spare));
        }
        self.give_up_spare_rate(path, wait);
        self.spare.review_at = Time::ZERO;
        self.pending.is_unaccounted |= self.falls_behind(path);
        self.awaits_quiet |= self.pending.is_unaccounted;
    }

    fn change_scheduler<P>(&mut self, path: &mut DataPath<P>, from: Plugins) {
        let now = path.now();
        path.withdraw_unmanaged();
        path.replace_scheduler(from);
        self.introduce_classes_best_effort(path);
        for flow in (1..path.buffer().accounts().rows_with(0) as u32).map(FlowIndex) {
            let accounts = path.buffer().accounts();
            let contract = self.terms_of(path, flow).contract;
            if accounts.exists(accounts.id_of(flow)) && !contract.is_best_effort {
                path.plugins_mut().scheduler_mut().set_flow(now, flow, &contract);
            }
        }
        self.introduce_best_effort(path);
        path.requeue_withdrawn();
        path.feed_scheduler(FlowIndex::BEST_EFFORT);
        self.pending.is_unaccounted |= path.scheduled() > 0 && !path.traits().isolates_flows();
    }

    /// Has a new test count all that the old one did.
    fn replace_admission<P>(
        &mut self,
        path: &DataPath<P>,
        mut admission: Box<dyn Admission>,
        rate: Rate,
    ) {
        self.counted(path).for_each(|(_, contract)| admission.insert(contract));
        self.policy.admission = admission;
        self.rate_changes.tested_at = rate;
    }

    /// Lets admission count on a rate that has risen, once that is safe.
    pub(super) fn let_admission_catch_up<P>(&mut self, path: &DataPath<P>) {
        let (link, RateChanges { tested_at, tested_until, .. }) =
            (self.config.link, &self.rate_changes);
        if *tested_at < link.rate
            && *tested_until <= path.now()
            && self.proposals == 0
            && let Ok(admission) = self.empty_admission(path, link)
        {
            self.replace_admission(path, admission, link.rate);
        }
    }

    /// Whether the link has become slower than its flows' rates together.
    pub(super) fn is_overbooked(&self) -> bool {
        self.rate_changes.has_fallen && self.spare.reserved_rate() > self.config.link.rate
    }

    /// Whether tags in real time are being missed, which a later flow would have to wait for.
    pub(super) fn falls_behind<P>(&self, path: &DataPath<P>) -> bool {
        let has_real_time_tags =
            path.traits().sets_deadlines || path.traits().order == Order::Classes;
        self.is_overbooked() && has_real_time_tags && self.policy.admission.can_promise()
    }

    /// Whether a flow's stamps would tell the next port that it leaves sooner than it now can.
    pub(super) fn has_outdated_stamps(&self, flow: &Contract) -> bool {
        self.rate_changes.has_fallen
            && super::surviving_promises::stamps_outrun(flow, &self.config.link)
    }
}
