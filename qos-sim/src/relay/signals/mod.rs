//! Signalling between forwarders, in Ethernet frames of their own.
//!
//! After the addresses and IEEE 802's first experimental EtherType come a version (1), the kind of
//! contents, their length, and those. A message goes down the chain to the domain's last forwarder,
//! and a reply back up to the one that knows its flow's number.

mod callers;

use std::collections::HashMap;

use callers::Caller;
use qos_admission::estimate::{self, Estimator};
use qos_admission::shadow::{self, Counters, Destination, Origin, Route, Router};
use qos_core::{Choice, Link, Rate, Registry, Share, Size, Time, limits};

use super::{Border, Outgoing, Side};
use crate::Error;
use crate::network::Network;

/// To a local group address, from a local one.
const HEADER: [u8; 15] = [3, b'q', b'o', b's', 0, 1, 2, b'q', b'o', b's', 0, 1, 0x88, 0xb5, 1];
const SHORTEST_FRAME: usize = 60;

const SHADOW: u8 = 1;
const ESTIMATE: u8 = 2;
/// `dps-estimate`'s dummy packet: 8 bytes of `b`.
const DUMMY: u8 = 3;

pub(super) fn is_signalling(frame: &[u8]) -> bool {
    frame.get(..6) == Some(&HEADER[..6]) && frame.get(12..14) == Some(&HEADER[12..14])
}

enum Books {
    Shadow(shadow::Timers, Box<Router>, Destination),
    Estimate(estimate::Timers, Box<Estimator>),
}

pub(super) struct Signals {
    border: Border,
    /// What the books were made for.
    settings: (Option<Choice>, Link, Size),
    books: Books,
    /// By their flows' places in the scenario.
    callers: HashMap<usize, Caller>,
    /// Those places, by the flows' numbers in messages.
    numbers: HashMap<u64, usize>,
    due: Option<Time>,
    /// One instant, and the time of day then.
    anchor: (Time, Time),
    /// The true time. The port's lags behind it while frames wait to be read, which a message's must not.
    pub real_time: Time,
    pub rejected_frames: u64,
    pub outbox: Vec<Outgoing>,
    pub notices: Vec<String>,
}

impl Signals {
    /// A forwarder cannot know that it is the port's first, so it begins as after a restart.
    pub fn new(
        registry: &Registry,
        network: &mut Network<'_>,
        index: usize,
        border: Border,
        now: Time,
        day: Time,
    ) -> Result<Option<Self>, Error> {
        let (scenario, port) = (network.scenario, &mut network.ports[index]);
        let (plan, link) = (&scenario.ports[index], port.config().link);
        let blame = |error: &dyn std::fmt::Display| {
            Error::in_file(&scenario.file, format_args!("port `{}`: {error}", plan.name))
        };
        // The rest is for the flows that begin here, and for best effort.
        let buffer = Size::bytes(port.config().buffer.as_bytes() / 2).min(limits::MAX_FLOW_BYTES);
        let books = match (plan.shadow(), plan.estimate()) {
            (Some(settings), _) => {
                let router = Router::new(settings.timers, &link, settings.classes, day)
                    .map_err(|error| blame(&error))?;
                let router = if border.is_core { router.with_buffer(buffer) } else { router };
                Books::Shadow(settings.timers, Box::new(router), Destination::new(settings.timers))
            }
            (_, Some(settings)) => Books::Estimate(
                settings.timers,
                Box::new(
                    Estimator::new(settings.timers, link.rate, now).with_margin(settings.margin),
                ),
            ),
            _ => return Ok(None),
        };
        if border.is_core {
            let slots = buffer.as_bytes() / u64::from(limits::DEFAULT_MIN_PACKET.as_bytes());
            port.reserve_transit(Share::new(Rate::ZERO, buffer, slots))
                .map_err(|error| blame(&error))?;
        }
        let mut signals = Self {
            border,
            settings: (plan.config.admission.clone(), link, buffer),
            books,
            callers: HashMap::new(),
            numbers: HashMap::new(),
            due: Some(now),
            anchor: (now, day),
            real_time: now,
            rejected_frames: 0,
            outbox: Vec::new(),
            notices: Vec::new(),
        };
        let begins_here = |&flow: &usize| {
            scenario.flows[flow].spec.is_some() && scenario.flows[flow].path[0] == index
        };
        (0..scenario.flows.len())
            .filter(begins_here)
            .try_for_each(|flow| signals.add_caller(registry, now, flow, network))?;
        Ok(Some(signals))
    }

    fn day(&self, now: Time) -> Time {
        self.anchor.1 + (now.max(self.real_time) - self.anchor.0)
    }

    pub fn next_wakeup(&self) -> Option<Time> {
        self.due
    }

    pub fn counters(&self) -> Option<Counters> {
        if let Books::Shadow(_, router, _) = &self.books { Some(*router.counters()) } else { None }
    }

    pub fn reserved(&mut self, now: Time) -> Rate {
        let day = self.day(now);
        match &mut self.books {
            Books::Shadow(_, router, _) => router.reserved(day),
            Books::Estimate(_, estimator) => estimator.bound(now),
        }
    }

    pub fn observe(&mut self, now: Time, entitled: Size) {
        if let Books::Estimate(_, estimator) = &self.books {
            estimator.observe(now, entitled);
        }
    }

    pub fn receive(&mut self, now: Time, side: Side, frame: &[u8], network: &mut Network<'_>) {
        let is_inside = if side == Side::In { self.border.is_core } else { self.border.has_next };
        let contents = match frame.get(HEADER.len() - 1..) {
            Some(&[1, kind, length, ref rest @ ..]) if is_inside => {
                rest.get(..length.into()).map(|contents| (kind, contents))
            }
            _ => None,
        };
        let is_taken = contents
            .and_then(|(kind, contents)| self.take(now, Some(side), kind, contents, network));
        self.rejected_frames += u64::from(is_taken.is_none());
    }

    /// Acts on what came from one side, or from one of its own callers. `None` if it is dropped.
    fn take(
        &mut self,
        now: Time,
        from: Option<Side>,
        kind: u8,
        contents: &[u8],
        network: &mut Network<'_>,
    ) -> Option<()> {
        let (day, is_last, comes_back) =
            (self.day(now), !self.border.has_next, from == Some(Side::Out));
        match (kind, &mut self.books) {
            (SHADOW, Books::Shadow(_, router, destination)) => {
                if shadow::Message::from_bytes(contents)
                    .is_ok_and(|message| message.goes_back() != comes_back)
                {
                    return None;
                }
                let mut message =
                    router.receive(day, contents, Origin::Inside, &Route::default()).ok()?;
                if is_last && !message.goes_back() {
                    message = destination.receive(day, &message.to_bytes(), Origin::Inside).ok()?;
                }
                self.pass_on(
                    now,
                    kind,
                    &message.to_bytes(),
                    message.goes_back().then_some(message.flow()),
                    network,
                );
            }
            (ESTIMATE, Books::Estimate(_, estimator)) => {
                let message = estimate::Message::from_bytes(contents).ok()?;
                if (message.kind == estimate::Kind::Request) == comes_back {
                    return None;
                }
                let passed = if comes_back { message } else { estimator.pass(now, message) };
                let passed = if is_last { passed.reply()? } else { passed };
                self.pass_on(
                    now,
                    kind,
                    &passed.to_bytes(),
                    (passed.kind != estimate::Kind::Request).then_some(passed.flow),
                    network,
                );
            }
            (DUMMY, Books::Estimate(_, estimator)) if !comes_back => {
                estimator.observe(now, Size::bytes(u64::from_be_bytes(contents.try_into().ok()?)));
                self.pass_on(now, kind, contents, None, network);
            }
            _ => return None,
        }
        Some(())
    }

    /// `replies_to` is the number of its flow, if it is on its way back.
    fn pass_on(
        &mut self,
        now: Time,
        kind: u8,
        contents: &[u8],
        replies_to: Option<u64>,
        network: &mut Network<'_>,
    ) {
        let side = match replies_to.map(|number| self.numbers.get(&number)) {
            Some(Some(&flow)) => return self.hear(now, flow, contents, network),
            Some(None) if self.border.is_core => Side::In,
            None if self.border.has_next => Side::Out,
            _ => return,
        };
        let mut bytes = [&HEADER[..], &[kind, contents.len() as u8], contents].concat();
        bytes.resize(bytes.len().max(SHORTEST_FRAME), 0);
        self.outbox.push(Outgoing { side, bytes, packet: None });
    }
}
