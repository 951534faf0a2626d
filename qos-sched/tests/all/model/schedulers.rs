use std::collections::VecDeque;

use super::{Exact, Flow, Packet, duration, exact};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Fcfs,
    Sp,
    Edd,
    Vc,
    Wfq,
    Scfq,
    Wf2q,
    Bsfq { width: u64, bins: u64 },
    Drr,
}

pub struct Scheduler<'a> {
    rule: Rule,
    link: u64,
    flows: &'a [Flow],
    /// With best effort's last.
    rates: Vec<u64>,
    /// Each with its key, in order of eligibility.
    queue: Vec<(Exact, Packet)>,
    background: VecDeque<Packet>,
    last_tag: Vec<Option<Exact>>,
    /// The scheduler's `V`, or the start of BSFQ's current bin.
    virtual_time: Exact,
    fluid_time: Exact,
    /// The bytes that each flow has left in the fluid system.
    fluid: Vec<Exact>,
    round: VecDeque<usize>,
    deficits: Vec<Exact>,
    turn_has_begun: bool,
}

impl<'a> Scheduler<'a> {
    pub fn new(rule: Rule, link: u64, flows: &'a [Flow]) -> Self {
        let mut rates: Vec<_> = flows.iter().map(|flow| flow.rate).collect();
        let by_rate = !matches!(rule, Rule::Fcfs | Rule::Sp | Rule::Edd);
        rates.push(if by_rate { link.saturating_sub(rates.iter().sum()) } else { 0 });
        Self {
            rule,
            link,
            flows,
            queue: Vec::new(),
            background: VecDeque::new(),
            last_tag: vec![None; rates.len()],
            virtual_time: exact(0),
            fluid_time: exact(0),
            fluid: vec![exact(0); rates.len()],
            round: VecDeque::new(),
            deficits: vec![exact(0); rates.len()],
            turn_has_begun: false,
            rates,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.background.is_empty()
    }

    /// Says whether the packet was taken.
    pub fn push(&mut self, packet: Packet) -> bool {
        let (flow, eligible) = (packet.flow, exact(packet.eligible));
        if self.rates[flow] == 0 {
            self.background.push_back(packet);
            return true;
        }
        if self.rule == Rule::Wfq {
            self.drain_fluid(&eligible);
            self.fluid[flow] += exact(packet.bytes);
        }
        if self.rule == Rule::Wf2q {
            self.read_wf2q_time(&eligible);
        }
        let last = self.last_tag[flow].clone();
        let finish = |floor: &Exact| {
            floor.clone().max(last.clone().unwrap_or(exact(0)))
                + duration(packet.bytes, self.rates[flow])
        };
        let tag = match self.rule {
            Rule::Fcfs | Rule::Drr => exact(0),
            Rule::Sp => exact(self.flows[flow].priority.into()),
            Rule::Edd => {
                let spaced =
                    last.clone().map_or(exact(0), |last| last + exact(self.flows[flow].xmin));
                (eligible + exact(self.flows[flow].hop_delay)).max(spaced)
            }
            Rule::Vc => finish(&eligible),
            // Bennett and Zhang's packet that finds its flow backlogged starts where the last ends.
            Rule::Wf2q if self.head_of(flow).is_some() => finish(&exact(0)),
            Rule::Wfq | Rule::Scfq | Rule::Wf2q | Rule::Bsfq { .. } => finish(&self.virtual_time),
        };
        let mut key = tag.clone();
        if let Rule::Bsfq { width, bins } = self.rule {
            key = (&tag / exact(width)).floor() * exact(width);
            if flow < self.flows.len() && key >= &self.virtual_time + exact(width) * exact(bins) {
                return false;
            }
        }
        if !self.round.contains(&flow) {
            self.round.push_back(flow);
        }
        self.last_tag[flow] = Some(tag);
        self.queue.push((key, packet));
        true
    }

    fn start_of(&self, at: usize) -> Exact {
        let (finish, packet) = &self.queue[at];
        finish - duration(packet.bytes, self.rates[packet.flow])
    }

    fn read_wf2q_time(&mut self, now: &Exact) {
        let slope = exact(self.link) / exact(self.link.max(self.rates.iter().sum()));
        let elapsed = (now - &self.fluid_time).max(exact(0));
        let first_start =
            (0..self.queue.len()).map(|at| self.start_of(at)).min().unwrap_or(exact(0));
        self.virtual_time = first_start.max(&self.virtual_time + &elapsed * slope);
        self.fluid_time += elapsed;
    }

    /// Drains real bytes from each flow, one fluid departure at a time.
    fn drain_fluid(&mut self, until: &Exact) {
        while self.fluid_time < *until {
            let busy: Vec<_> =
                (0..self.rates.len()).filter(|&flow| self.fluid[flow] > exact(0)).collect();
            if busy.is_empty() {
                break;
            }
            let slope = exact(self.link) / exact(busy.iter().map(|&flow| self.rates[flow]).sum());
            let speed = |flow: usize| &slope / duration(1, self.rates[flow]);
            let first_dry = busy.iter().map(|&flow| &self.fluid[flow] / speed(flow)).min().unwrap();
            let step = first_dry.min(until - &self.fluid_time);
            for &flow in &busy {
                self.fluid[flow] -= &step * speed(flow);
            }
            self.virtual_time += &step * &slope;
            self.fluid_time += step;
        }
        self.fluid_time = until.clone();
    }

    /// The next packet, and its deadline.
    pub fn pop(&mut self, now: u64) -> Option<(Packet, Option<Exact>)> {
        if self.queue.is_empty() {
            return self.background.pop_front().map(|packet| (packet, None));
        }
        if self.rule == Rule::Wf2q {
            self.read_wf2q_time(&exact(now));
        }
        let by_arrival = !matches!(self.rule, Rule::Fcfs | Rule::Sp | Rule::Bsfq { .. });
        let has_started =
            |&at: &usize| self.rule != Rule::Wf2q || self.start_of(at) <= self.virtual_time;
        let at = match self.rule {
            Rule::Drr => self.next_in_round(),
            _ => (0..self.queue.len()).filter(has_started).min_by_key(|&at| {
                (&self.queue[at].0, if by_arrival { self.queue[at].1.number } else { at })
            })?,
        };
        let (key, packet) = self.queue.remove(at);
        if let Rule::Bsfq { width, .. } = self.rule {
            self.virtual_time = &key + exact(if self.queue.is_empty() { width } else { 0 });
        }
        if self.rule == Rule::Scfq {
            self.virtual_time = key.clone();
        }
        if self.rule == Rule::Drr && self.head_of(packet.flow).is_none() {
            self.round.pop_front();
            (self.deficits[packet.flow], self.turn_has_begun) = (exact(0), false);
        }
        Some((packet, matches!(self.rule, Rule::Edd | Rule::Vc).then_some(key)))
    }

    fn head_of(&self, flow: usize) -> Option<usize> {
        self.queue.iter().position(|(_, packet)| packet.flow == flow)
    }

    /// Goes round one turn at a time, however small the quanta.
    fn next_in_round(&mut self) -> usize {
        loop {
            let flow = self.round[0];
            if !std::mem::replace(&mut self.turn_has_begun, true) {
                self.deficits[flow] += exact(self.flows[flow].quantum);
            }
            let at = self.head_of(flow).unwrap();
            if exact(self.queue[at].1.bytes) <= self.deficits[flow] {
                self.deficits[flow] -= exact(self.queue[at].1.bytes);
                return at;
            }
            self.round.rotate_left(1);
            self.turn_has_begun = false;
        }
    }
}
