//! Setting a flow up in two passes: out to learn the best that each port can give, and back to
//! spread what is left of the flow's requirement, so that later flows fit too.

use qos_core::{
    Dropped, FlowError, FlowId, FlowSpec, Length, Order, Port, Promise, Quote, Refusal,
    SettingError, Shortfall, Span, Time, limits,
};

use super::course::Course;
use super::{Channel, PathBound, PathError, Request, Unpromised};
use crate::statistical::NEEDS_DEADLINE;

/// Admits a flow at every port of its path, or at none.
///
/// With a `delay` or a `hop_delay` its bound is firm. With neither it has one only where other
/// flows cannot change it, or where a port had to choose its deadline.
pub fn establish<P>(
    ports: &mut [Port<P>],
    now: Time,
    request: &Request,
) -> Result<Channel, PathError> {
    for &index in &request.path {
        ports.get_mut(index).into_iter().for_each(|port| port.note_time(now));
    }
    let (mut flow, mut route) = Established::new(ports, now, request)?;
    if flow.delay.is_none() {
        let unpinned =
            flow.route(ports, Pinning::None).and_then(|route| flow.follow(ports, now, route));
        route = unpinned.inspect_err(|_| flow.undo(ports, now))?;
    }
    let mut channel = route.channel(flow.hops.iter().map(|hop| (hop.port, hop.handle)).collect());
    // The core ports had the flow only to judge it.
    let mut reserved = Vec::new();
    for (at, share) in
        channel.shares.iter().enumerate().filter_map(|(at, share)| Some((at, (*share)?)))
    {
        let (index, own) = channel.hops[at];
        let port = &mut ports[index];
        match port.remove_flow(now, own, drop).and_then(|()| port.reserve_transit(share)) {
            Ok(shared) => channel.hops[at].1 = shared,
            Err(error) => {
                flow.undo(ports, now);
                reserved.into_iter().for_each(|(index, share): (usize, _)| {
                    ports[index].release_transit(now, share, Span::ZERO)
                });
                return Err(PathError::at(index)(error));
            }
        }
        reserved.push((index, share));
    }
    Ok(channel)
}

/// Removes a flow from every port of its path. Its queued packets go to `on_drop`, but for those
/// in core ports, which go on their way; its share there is free when they must have left.
pub fn release<P>(
    ports: &mut [Port<P>],
    now: Time,
    channel: &Channel,
    mut on_drop: impl FnMut(Dropped<P>),
) -> Result<(), FlowError> {
    for (&(port, handle), share) in channel.hops.iter().zip(&channel.shares) {
        let port = ports.get_mut(port).ok_or(FlowError::Stale)?;
        match *share {
            Some(share) => port.release_transit(now, share, channel.lingers),
            None => port.remove_flow(now, handle, &mut on_drop)?,
        }
    }
    Ok(())
}

#[derive(Clone, Debug)]
pub(super) struct Hop {
    pub port: usize,
    pub handle: FlowId,
    /// The spec that the port has.
    spec: FlowSpec,
    /// The deadline that was found for it, where the port cannot take a flow without one.
    pub deadline: Option<Span>,
}

/// What becomes of bounds that depend on other flows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pinning {
    /// They stay provisional, and so count for nothing.
    None,
    /// They are made firm, this much above the least that is possible.
    Above(Span),
}

/// A spec for each hop, and what they would come to.
#[derive(Clone, Debug)]
pub(super) struct Route {
    pub specs: Vec<FlowSpec>,
    pub quotes: Vec<Quote>,
    pub promise: Result<PathBound, Unpromised>,
    /// How many hops could use slack.
    elastic_hops: u64,
    pub lingers: Span,
}

impl Route {
    pub fn channel(&self, hops: Vec<(usize, FlowId)>) -> Channel {
        Channel {
            hops,
            promise: self.promise.clone(),
            shares: self.quotes.iter().map(|quote| quote.transit).collect(),
            lingers: self.lingers,
        }
    }
}

/// A flow that its ports have taken.
#[derive(Clone, Debug)]
pub(super) struct Established {
    pub spec: FlowSpec,
    delay: Option<Span>,
    pub hops: Vec<Hop>,
}

impl Established {
    pub fn new<P>(
        ports: &mut [Port<P>],
        now: Time,
        request: &Request,
    ) -> Result<(Self, Route), PathError> {
        let (spec, delay) = for_whole_path(ports, request)?;
        let mut flow = Self { spec, delay, hops: Vec::new() };
        let route = flow.go_out(ports, &request.path).and_then(|()| flow.come_back(ports, now));
        let route = route.inspect_err(|_| flow.undo(ports, now))?;
        Ok((flow, route))
    }

    pub fn undo<P>(&self, ports: &mut [Port<P>], now: Time) {
        for hop in self.hops.iter().rev() {
            // Its handles are fresh and it has no packets, so this cannot fail or drop any.
            let _ = ports[hop.port].remove_flow(now, hop.handle, drop);
        }
    }

    fn go_out<P>(&mut self, ports: &mut [Port<P>], path: &[usize]) -> Result<(), PathError> {
        let mut course = Course::default();
        for (at, &index) in path.iter().enumerate() {
            let port = &mut ports[index];
            let mut spec = self.spec.clone().upstream(course.upstream());
            spec.ports_after =
                port.scheduler_traits().reads_stamps.then_some((path.len() - at - 1) as u32);
            let deadline = self.best_deadline(port, &spec).map_err(PathError::at(index))?;
            spec.hop_delay = spec.hop_delay.or(deadline);
            let quote = port.quote(&spec, None).map_err(PathError::at(index))?;
            let handle = port.add_flow(&spec).map_err(PathError::at(index))?;
            self.hops.push(Hop { port: index, handle, spec, deadline });
            course.pass(index, &port.config().link, &quote, true);
        }
        Ok(())
    }

    /// The shortest deadline that a port can promise, if it needs one and the flow has none.
    fn best_deadline<P>(
        &self,
        port: &mut Port<P>,
        spec: &FlowSpec,
    ) -> Result<Option<Span>, FlowError> {
        let asks_for_one = |port: &mut Port<P>| {
            port.quote(spec, None)
                .is_ok_and(|quote| quote.promise == Promise::Nothing(NEEDS_DEADLINE))
        };
        let by_deadline = port.scheduler_traits().order == Order::Deadline;
        // Without a requirement to relax it to, a statistical bound would shut out every later flow.
        if spec.hop_delay.is_some()
            || !(by_deadline && port.quote(spec, None).is_err()
                || self.delay.is_some() && asks_for_one(port))
        {
            return Ok(None);
        }
        let is_too_short = |refusal: &Refusal| {
            matches!(
                refusal.shortfall(),
                Shortfall::Delay(_) | Shortfall::EarlierPromise(_) | Shortfall::Probability
            )
        };
        let (mut too_short, mut enough) =
            (Span::ZERO, port.config().link.blocking_time().min(limits::MAX_SPAN));
        let mut try_deadline = |deadline| port.quote(&spec.clone().hop_delay(deadline), None);
        loop {
            match try_deadline(enough) {
                Ok(Quote { promise: Promise::Nothing(reason), .. }) if self.delay.is_some() => {
                    return Err(no_bound(reason).into());
                }
                Ok(Quote { promise: Promise::Nothing(reason), .. }) if by_deadline => {
                    let message = format!(
                        "without a `hop_delay` it needs a deadline that can be promised, and {reason}"
                    );
                    return Err(Refusal::new(Shortfall::Other, message).into());
                }
                Ok(Quote { promise: Promise::Nothing(_), .. }) => return Ok(None),
                Ok(_) => break,
                Err(FlowError::Refused(refusal))
                    if is_too_short(&refusal) && enough < limits::MAX_SPAN =>
                {
                    (too_short, enough) = (enough, enough.times(2).min(limits::MAX_SPAN));
                }
                Err(error) => return Err(error),
            }
        }
        let fits = |nanos| try_deadline(Span::nanos(nanos)).is_ok();
        Ok(Some(Span::nanos(boundary(too_short.as_nanos(), enough.as_nanos(), fits))))
    }

    fn come_back<P>(&mut self, ports: &mut [Port<P>], now: Time) -> Result<Route, PathError> {
        let best = self.route(ports, Pinning::Above(Span::ZERO))?;
        let Some(allowed) = self.delay else { return Ok(best) };
        let mut slack =
            Span::nanos(check_requirement(&best, allowed)?.as_nanos() / best.elastic_hops.max(1));
        // A longer delay needs more buffer or more bins, which a port may not have.
        let route = loop {
            let relaxed = self
                .route(ports, Pinning::Above(slack))
                .and_then(|route| check_requirement(&route, allowed).map(|_| route));
            match relaxed.and_then(|route| self.follow(ports, now, route)) {
                Err(_) if slack > Span::ZERO => slack = Span::nanos(slack.as_nanos() / 2),
                outcome => break outcome?,
            }
        };
        for hop in &mut self.hops {
            hop.deadline = hop.deadline.and(hop.spec.hop_delay);
        }
        Ok(route)
    }

    /// Asks each port what it would promise now, and changes nothing.
    pub fn route<P>(&self, ports: &mut [Port<P>], pinning: Pinning) -> Result<Route, PathError> {
        let (mut course, mut specs, mut quotes, mut elastic_hops) =
            (Course::default(), Vec::new(), Vec::new(), 0);
        for hop in &self.hops {
            let port = &mut ports[hop.port];
            let mut spec = self.spec.clone().upstream(course.upstream());
            (spec.hop_delay, spec.ports_after) =
                (spec.hop_delay.or(hop.deadline), hop.spec.ports_after);
            let mut quote = port.quote(&spec, Some(hop.handle)).map_err(PathError::at(hop.port))?;
            let pinned = match (pinning, quote.promise) {
                (Pinning::Above(slack), Promise::Provisional(bound)) => {
                    Some((bound.delay + slack, true))
                }
                (Pinning::Above(slack), Promise::Firm(bound)) if hop.deadline.is_some() => {
                    Some((bound.delay + slack, true))
                }
                // The next port may need the bound in the packets' labels.
                (Pinning::Above(_), Promise::Firm(bound)) if quote.contract.hop_delay.is_none() => {
                    Some((bound.delay, false))
                }
                _ => None,
            };
            if let Some((delay, is_elastic)) =
                pinned.filter(|(delay, _)| *delay <= limits::MAX_SPAN)
            {
                elastic_hops += u64::from(is_elastic);
                spec.hop_delay = Some(delay);
                quote = port.quote(&spec, Some(hop.handle)).map_err(PathError::at(hop.port))?;
            }
            let has_no_label =
                quotes.last().is_some_and(|previous: &Quote| previous.contract.hop_delay.is_none());
            if has_no_label && quote.contract.regulation.trusts_upstream() {
                let message =
                    "its regulator needs the previous port's bound; add `hop_delay` or `delay`";
                return Err(PathError::Invalid(hop.port, SettingError::new("hop_delay", message)));
            }
            course.pass(hop.port, &port.config().link, &quote, false);
            specs.push(spec);
            quotes.push(quote);
        }
        let stays = self.hops.iter().zip(&quotes).map(|(hop, quote)| {
            let link = &ports[hop.port].config().link;
            let stay =
                quote.promise.firm().filter(|_| quote.transit.is_some()).map(|bound| bound.delay);
            stay.unwrap_or(link.blocking_time()) + link.propagation
        });
        let lingers = stays.fold(Span::ZERO, |sum, stay| sum + stay);
        Ok(Route { specs, quotes, promise: course.finish(), elastic_hops, lingers })
    }

    /// Gives each port its spec, from the last back to the first.
    fn follow<P>(
        &mut self,
        ports: &mut [Port<P>],
        now: Time,
        route: Route,
    ) -> Result<Route, PathError> {
        for (hop, spec) in
            self.hops.iter_mut().zip(&route.specs).rev().filter(|(hop, spec)| hop.spec != **spec)
        {
            ports[hop.port]
                .change_flow(now, hop.handle, spec, drop)
                .map_err(PathError::at(hop.port))?;
            hop.spec = spec.clone();
        }
        Ok(route)
    }
}

/// The value nearest to `bad` that `is_good`, between it and `good`.
pub(super) fn boundary(mut bad: u64, mut good: u64, mut is_good: impl FnMut(u64) -> bool) -> u64 {
    while bad.abs_diff(good) > 1 {
        let middle = bad.midpoint(good);
        *(if is_good(middle) { &mut good } else { &mut bad }) = middle;
    }
    good
}

fn no_bound(reason: &str) -> Refusal {
    Refusal::new(
        Shortfall::Other,
        format!("it asks for a `delay`, and nothing can be promised: {reason}"),
    )
}

/// The slack that a route leaves.
fn check_requirement(route: &Route, allowed: Span) -> Result<Span, PathError> {
    let bound =
        route.promise.as_ref().map_err(|why| PathError::Refused(why.port, no_bound(why.reason)))?;
    if bound.delay <= allowed {
        return Ok(allowed - bound.delay);
    }
    let slowest = bound
        .hops
        .iter()
        .max_by_key(|hop| hop.parts.iter().fold(Span::ZERO, |sum, (_, part)| sum + *part));
    let message = format!(
        "the best that its path can promise is {:.4}, and it asks for {allowed}",
        bound.delay
    );
    Err(PathError::Refused(
        slowest.map_or(0, |hop| hop.port),
        Refusal::new(Shortfall::Delay(bound.delay - allowed), message),
    ))
}

/// The spec and the requirement, with the defaults that must be the same at every port filled in.
fn for_whole_path<P>(
    ports: &[Port<P>],
    request: &Request,
) -> Result<(FlowSpec, Option<Span>), PathError> {
    if request.path.is_empty() || request.path.iter().any(|&port| port >= ports.len()) {
        return Err(PathError::Invalid(
            0,
            SettingError::new("path", "the `path` is empty, or names a port that is not there"),
        ));
    }
    let configs = || request.path.iter().map(|&port| ports[port].config());
    let mut spec = request.spec.clone();
    let burst = spec.burst.map_or(limits::MAX_PACKET, |burst| burst.to_length());
    let narrowest =
        configs().map(|config| config.link.max_packet).min().unwrap_or(limits::MAX_PACKET);
    if configs().any(|config| config.link.max_packet != narrowest) {
        spec.max_packet = spec.max_packet.or(Some(narrowest.min(burst).max(Length::bytes(1))));
    }
    let has_stamps = request.path.iter().any(|&port| ports[port].scheduler_traits().reads_stamps);
    if has_stamps || configs().any(|config| config.link.overhead.as_bytes() > 0) {
        let largest = spec.max_packet.unwrap_or(narrowest).min(burst).max(Length::bytes(1));
        spec.min_packet = spec.min_packet.or(Some(limits::DEFAULT_MIN_PACKET.min(largest)));
    }
    let is_unchecked = configs().any(|config| {
        config.admission.as_ref().is_some_and(|test| test.name() == crate::none::PLUGIN.name)
    });
    let Some(delay) = request.delay.filter(|_| is_unchecked) else {
        return Ok((spec, request.delay));
    };
    // With nothing to check it against, the requirement only sets the ports' deadlines.
    let at_ports =
        configs().rev().skip(1).fold(delay, |rest, config| rest - config.link.propagation);
    spec.hop_delay = spec
        .hop_delay
        .or(Some(Span::nanos((at_ports.as_nanos() / request.path.len() as u64).max(1))));
    Ok((spec, None))
}
