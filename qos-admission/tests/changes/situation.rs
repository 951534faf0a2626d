//! Small ports at moments that are bad for a change, and the changes that can be made to them.

use qos_admission::path::{Plan, Request, release};
use qos_core::{Choice, ClassSpec, FlowSpec, Order, Promise, Rate, Registry, Span};

use crate::network::{MILLI, Network, bucket};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Opening {
    /// Best effort has run ahead of slow flows, and every promise is as tight as can be.
    Overtaken,
    /// No flow has asked for a delay yet. One has a long backlog, and many are idle.
    Unpromised,
    /// A flow that cheats goes on to a `dj` port, where another has a tight promise.
    Trusted,
    /// A flow that sends at its rate is stuck behind another's burst.
    Backlogged,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// A flow takes nearly all the spare rate, and is silent until a `Burst`.
    AddHungry,
    /// A flow gets the shortest delay on offer, and sends at once.
    AddUrgent,
    Refuse,
    /// The bulk flow gets a burst of one packet, and another priority.
    ChangeShape,
    /// The bulk flow's rate is tripled, or goes back.
    ChangeRate,
    RemoveNewest,
    RemoveBulk,
    RemoveIdle,
    Reconfigure(&'static str),
    /// The bulk flow's class gets another scheduler and a ceiling, or loses them.
    ChangeClass,
    /// Every flow that is not idle empties its bucket.
    Burst,
    Wait(u64),
}

use Step::*;

impl Opening {
    /// Each opening has every kind of step, in the forms that could harm it most.
    pub fn steps(self) -> [Step; 9] {
        let [add, change, remove, reconfigure, other] = match self {
            Self::Overtaken => {
                [AddHungry, ChangeRate, RemoveNewest, Reconfigure("wfq"), RemoveBulk]
            }
            Self::Unpromised => {
                [AddUrgent, ChangeShape, RemoveIdle, Reconfigure("token-bucket+sp"), RemoveBulk]
            }
            Self::Trusted => [
                AddUrgent,
                ChangeRate,
                RemoveNewest,
                Reconfigure("wfq"),
                Reconfigure("token-bucket+edd"),
            ],
            Self::Backlogged => {
                [AddHungry, ChangeShape, RemoveBulk, Reconfigure("vc"), Reconfigure("tree")]
            }
        };
        [add, Refuse, change, remove, reconfigure, other, ChangeClass, Burst, Wait(3)]
    }
}

pub struct Situation {
    pub network: Network,
    opening: Opening,
    bulk: usize,
    idle: Vec<usize>,
    added: Vec<usize>,
    /// How many steps the ports have taken, and not refused.
    pub changes_made: u64,
}

fn hungry() -> FlowSpec {
    bucket(4_300, 20_000).priority(1)
}

impl Situation {
    pub fn new(registry: &Registry, discipline: &str, opening: Opening) -> Self {
        let ports: &[&str] =
            if opening == Opening::Trusted { &[discipline, "dj+sp"] } else { &[discipline] };
        let network = Network::new(registry, ports);
        let (idle, added) = Default::default();
        let mut new = Self { network, opening, bulk: 0, idle, added, changes_made: 0 };
        new.set_class(false);
        new.network.flood = 40;
        match opening {
            Opening::Overtaken => new.open_overtaken(registry),
            Opening::Unpromised => new.open_unpromised(),
            Opening::Trusted => new.open_trusted(),
            Opening::Backlogged => new.open_backlogged(registry),
        }
        new
    }

    /// Admits flows with the tightest promises that leave room for a hungry flow.
    fn plan(&mut self, registry: &Registry, specs: Vec<FlowSpec>) {
        let by_deadline = self.order() == Order::Deadline;
        let request = |spec: FlowSpec| {
            let own_time = spec.rate.unwrap().time_for(spec.burst.unwrap()) + Span::millis(2);
            Network::request(if by_deadline { spec.hop_delay(own_time) } else { spec }, &[0])
        };
        let requests: Vec<_> = specs.into_iter().chain([hungry()]).map(request).collect();
        let network = &mut self.network;
        let mut plan = Plan::new(registry, &network.ports, requests.clone()).unwrap();
        let now = network.time();
        let mut channels = plan.install(&mut network.ports, now, |_, _| ()).unwrap();
        // Frames and labels cost rate, and may leave no room for it.
        let hungry = channels.pop().unwrap();
        for (request, channel) in requests.iter().zip(channels) {
            network.add_sender(request, channel.unwrap());
        }
        if let Ok(channel) = hungry {
            release(&mut network.ports, now, &channel, |_, _| ()).unwrap();
        }
    }

    fn open_overtaken(&mut self, registry: &Registry) {
        let slow = vec![bucket(100, 1_000).priority(2); 12];
        let bulk = self.in_class(bucket(500, 6_000).priority(1));
        self.plan(registry, [vec![bulk, bucket(1_000, 1_000)], slow].concat());
        self.network.senders.iter_mut().skip(1).for_each(|sender| sender.is_greedy = true);
        self.network.empty_bucket(self.bulk);
        self.network.run_for(50 * MILLI + MILLI / 2);
    }

    fn open_unpromised(&mut self) {
        self.bulk = self.add(self.in_class(bucket(500, 40_000).priority(1)), &[0]).unwrap();
        self.idle = (0..25).flat_map(|_| self.add(bucket(1, 1_000).priority(2), &[0])).collect();
        self.network.run_for(MILLI / 2);
        self.network.empty_bucket(self.bulk);
        self.network.run_for(MILLI);
    }

    fn open_trusted(&mut self) {
        let through = self.in_class(bucket(500, 2_000).hop_delay(Span::millis(50)));
        self.bulk = self.add(through, &[0, 1]).unwrap();
        self.network.senders[self.bulk].bound = None;
        let urgent = bucket(1_000, 1_000).hop_delay(Span::millis(5));
        let watched = self.add(urgent, &[1]).unwrap();
        self.network.senders[watched].is_greedy = true;
        self.network.flood = 3;
        self.network.empty_bucket(self.bulk);
        self.network.run_for(12 * MILLI + MILLI / 2);
    }

    fn open_backlogged(&mut self, registry: &Registry) {
        let bulk = self.in_class(bucket(500, 40_000));
        self.plan(registry, vec![bulk, bucket(2_000, 1_000).priority(1)]);
        self.network.empty_bucket(self.bulk);
        self.network.senders[1].is_greedy = true;
        self.network.run_for(30 * MILLI + MILLI / 2);
    }

    fn order(&self) -> Order {
        self.network.ports[0].scheduler_traits().order
    }

    fn in_class(&self, spec: FlowSpec) -> FlowSpec {
        if self.network.ports[0].class("bulk").is_some() { spec.class("bulk") } else { spec }
    }

    fn set_class(&mut self, is_limited: bool) -> bool {
        let mut spec = ClassSpec::new(Rate::kbit(1_500));
        if is_limited {
            spec = spec.ceil(Rate::kbit(1_500)).scheduler(Choice::new("drr"));
        }
        let now = self.network.time();
        self.network.ports[0].set_class(now, "bulk", &spec, |lost| panic!("{lost:?}")).is_ok()
    }

    fn add(&mut self, mut spec: FlowSpec, path: &[usize]) -> Option<usize> {
        if self.order() == Order::Deadline {
            spec.hop_delay = spec.hop_delay.or(Some(Span::millis(200)));
        }
        self.network.establish(&Network::request(spec, path)).ok()
    }

    /// Adds a flow with the shortest delay that the port offers.
    fn add_tightly(&mut self, spec: FlowSpec) -> Option<usize> {
        let (now, mut request) = (self.network.time(), Network::request(spec, &[0]));
        let port = &mut self.network.ports[0];
        port.enqueue_burst(now, [], |lost| panic!("{lost:?}"));
        if let Ok(Promise::Provisional(bound)) = port.quote(&request.spec, None).map(|q| q.promise)
        {
            request.spec.hop_delay = Some(bound.delay);
        }
        let sender = self.network.establish(&request).ok()?;
        self.added.push(sender);
        Some(sender)
    }

    /// A request that passes each port, and then proves too slow.
    pub fn hasty_request(&self) -> Request {
        let path: Vec<_> = (0..self.network.ports.len()).collect();
        Network::request(hungry(), &path).within(Span::millis(2))
    }

    fn change_bulk(&mut self, change: impl FnOnce(FlowSpec) -> FlowSpec) -> bool {
        let Some(flow) = self.network.senders[self.bulk].handle() else { return false };
        let spec = change(self.network.ports[0].terms(flow).unwrap().0.clone());
        let is_changed = self.network.change(self.bulk, spec);
        if self.opening == Opening::Trusted {
            self.network.senders[self.bulk].bound = None;
        }
        is_changed
    }

    /// Until flows have caught up, one that had packets queued may take its old bound on top of
    /// its new one. Where the new scheduler does not protect flows from each other, any flow may.
    fn reconfigure(&mut self, discipline: &str) -> bool {
        let network = &mut self.network;
        if network.reconfigure(0, discipline).is_err() {
            return false;
        }
        let isolates = network.ports[0].scheduler_traits().shares_by_rate;
        let is_here = |&index: &usize| network.senders[index].handle().is_some();
        let here: Vec<_> = (0..network.senders.len()).filter(is_here).collect();
        let backlog: u64 = here.iter().map(|&index| network.queued_of(index) * MILLI).sum();
        for index in here {
            let is_behind = network.queued_of(index) > 0;
            let Some(old) = network.senders[index].bound else { continue };
            let new = network.promise_of(index).unwrap();
            let sender = &mut network.senders[index];
            if new > old {
                network.broken.push(format!("sender {index}'s bound grew from {old} ns to {new}"));
            }
            sender.bound = Some(new);
            sender.grace += if is_behind { old } else { 0 } + if isolates { 0 } else { backlog };
        }
        true
    }

    pub fn take(&mut self, step: Step) {
        let is_made = match step {
            AddHungry => self.add_tightly(hungry()).is_some(),
            AddUrgent => {
                let sender = self.add_tightly(bucket(1_000, 1_000).priority(1));
                sender.inspect(|&sender| self.network.empty_bucket(sender)).is_some()
            }
            Refuse => self.network.establish(&self.hasty_request()).map(|_| panic!()).is_ok(),
            ChangeShape => self.change_bulk(|mut spec| {
                spec.burst = bucket(1, 1_000).burst;
                spec.priority = Some(u8::from(spec.priority != Some(1)));
                spec
            }),
            ChangeRate => self.change_bulk(|spec| {
                let is_raised = spec.rate == Some(Rate::kbit(1_500));
                spec.rate(Rate::kbit(if is_raised { 500 } else { 1_500 }))
            }),
            RemoveNewest => self.added.pop().map(|sender| self.network.release(sender)).is_some(),
            RemoveBulk => {
                self.network.release(self.bulk);
                true
            }
            RemoveIdle => {
                self.idle.iter().for_each(|&sender| self.network.release(sender));
                true
            }
            Reconfigure(discipline) => self.reconfigure(discipline),
            ChangeClass => {
                let class = self.network.ports[0].class("bulk");
                self.set_class(class.is_some_and(|class| class.ceil.is_none()))
            }
            Burst => {
                self.burst();
                false
            }
            Wait(millis) => {
                self.network.run_for(millis * MILLI);
                false
            }
        };
        self.changes_made += u64::from(is_made);
    }

    fn burst(&mut self) {
        for sender in (0..self.network.senders.len()).filter(|at| !self.idle.contains(at)) {
            self.network.empty_bucket(sender);
        }
        if self.opening == Opening::Trusted {
            (0..10).for_each(|_| self.network.send(Some(self.bulk)));
        }
    }

    /// Every flow sends all that it may. Later, when any debts should be long paid, a newcomer's
    /// burst and a fresh flood test the promises again.
    pub fn finish(&mut self) {
        self.burst();
        for sender in self.added.iter().chain([&self.bulk]) {
            self.network.senders[*sender].is_greedy = true;
        }
        if self.opening == Opening::Trusted {
            // With the link to itself, the cheat brings the most to the next port.
            self.network.flood = 0;
        }
        self.network.run_for(70 * MILLI);
        if self.opening == Opening::Backlogged {
            self.network.flood = 0;
            self.network.run_for(100 * MILLI);
            self.take(AddHungry);
            self.burst();
            self.network.flood = 40;
            self.network.run_for(30 * MILLI);
        }
        self.network.wind_down();
    }
}

/// Every sequence of exactly `length` of these steps.
pub fn sequences<const N: usize>(steps: [Step; N], length: u32) -> impl Iterator<Item = Vec<Step>> {
    let sequence =
        move |number: usize| (0..length).map(|place| steps[number / N.pow(place) % N]).collect();
    (0..N.pow(length)).map(sequence)
}
