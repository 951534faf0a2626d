//! Statistical admission under static priority (Zhang's thesis, chapter 4).
//!
//! Level `m` misses `d̄` with probability at most `P(Σ R·Smax + L ≥ d̄·C)`, over the flows of levels
//! up to `m`, where the binomial `R` bounds a flow's packets in a time `d̄`. The thesis takes higher
//! levels over their own, shorter bounds, which leaves out what they send meanwhile.

mod binomial;

use std::collections::BTreeMap;

use binomial::{Binomial, chance_of_at_least};
use qos_core::{
    Admission, Contract, Link, Pair, Param, Params, Plugin, Promise, Refusal, SettingError, Shape,
    Shortfall, Span,
};
use serde::Deserialize;

use crate::buffer::promise_of;
use crate::envelope::{BYTE, Envelope, bits, blocking, div_ceil, nanos};
use crate::levels::{BEHIND_UNLIMITED, Levels};
use crate::load::check_rate;
use crate::tally::{Change, Tally, counts_flows};

pub const PLUGIN: Plugin = Plugin::admission(
    "statistical",
    "Delay bounds under fcfs or sp that independent sources miss only with a small probability",
    |_| None,
    build,
)
.with_params(&[
    Param {
        name: "probability",
        kind: "number",
        default: "0.001",
        summary: "The most that a packet's chance of missing its bound at this port may be",
    },
    Param {
        name: "gamma",
        kind: "number",
        default: "6",
        summary: "How quickly sources fall from their peak rate to their average as intervals grow",
    },
]);

pub const NEEDS_DEADLINE: &str = "a statistical bound needs the flow's `delay` or `hop_delay`";

#[derive(Deserialize)]
struct Settings {
    probability: Option<f64>,
    gamma: Option<f64>,
}

fn build(params: &Params, pair: &Pair) -> Result<Box<dyn Admission>, SettingError> {
    let Settings { probability, gamma } = params.parse()?;
    let within =
        |key: &str, value: f64, least: f64, most: f64| match (least..=most).contains(&value) {
            true => Ok(value),
            false => Err(SettingError::new(
                key,
                format!("`{key}` is {value}; it must be from {least} to {most}"),
            )),
        };
    Ok(Box::new(Statistical {
        probability: within("probability", probability.unwrap_or(1e-3), 1e-9, 0.5)?,
        gamma: within("gamma", gamma.unwrap_or(6.0), 1e-3, 1e3)?,
        levels: Levels::new(PLUGIN.name, pair)?,
        sources: BTreeMap::new(),
    }))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    bytes: u32,
    xmin: Span,
    xave: Span,
    interval: Span,
}

impl Source {
    /// The model describes the source, so the ports before must have kept its pattern exactly.
    fn of(flow: &Contract, link: &Link) -> Result<(Self, Envelope), &'static str> {
        let envelope = Envelope::enforced(flow, link)?;
        let is_spaced = flow.regulation.shape(&flow.upstream) == Some((Shape::Spacing, Span::ZERO));
        let spacing = flow.spacing.filter(|_| is_spaced).ok_or("the statistical model needs `xmin`, `xave` and `interval`, and the regulator `rj` or `dj`")?;
        let last_hop = flow.upstream.hop_delay + flow.upstream.link_jitter;
        if flow.upstream.jitter
            > if flow.regulation.trusts_upstream() { last_hop } else { Span::ZERO }
        {
            return Err("only `dj` keeps a source's statistics along a path");
        }
        let bytes = link.wire_length(flow.max_packet).as_bytes();
        Ok((
            Self {
                bytes,
                xmin: spacing.xmin,
                xave: spacing.xave,
                interval: spacing.stated_interval,
            },
            envelope,
        ))
    }

    /// The packets of `count` such sources in a time `span`: equations 4.4 and 4.5.
    fn packets_in(&self, span: Span, count: i64, gamma: f64) -> Binomial {
        let ratio = self.xmin.as_nanos() as f64 / self.xave.as_nanos() as f64;
        let elapsed = (span.as_nanos() as f64 / self.interval.as_nanos() as f64).min(1.0);
        let at_peak = ((-gamma * elapsed).exp() - (-gamma).exp()) / -(-gamma).exp_m1();
        Binomial {
            trials: span.as_nanos().div_ceil(self.xmin.as_nanos()) as f64 * count as f64,
            chance: (ratio + (1.0 - ratio) * at_peak).min(1.0),
            size: self.bytes.into(),
        }
    }
}

struct Statistical {
    probability: f64,
    gamma: f64,
    levels: Levels,
    sources: BTreeMap<u8, Tally<Source>>,
}

impl Statistical {
    fn count(&mut self, flow: &Contract, change: Change) {
        let source = Source::of(flow, &self.levels.link).ok();
        self.levels.count(flow, source.map(|(_, envelope)| envelope), change);
        if let Some((source, _)) = source {
            self.sources.entry(self.levels.priority_of(flow)).or_default().add(source, change);
        }
    }

    fn chance_of_missing(&self, priority: u8, delay: Span) -> f64 {
        let link = &self.levels.link;
        let sources = self.sources.range(..=priority).flat_map(|(_, sources)| sources.iter());
        let traffic: Vec<_> =
            sources.map(|(source, count)| source.packets_in(delay, count, self.gamma)).collect();
        chance_of_at_least(
            &traffic,
            div_ceil(bits(link.rate) * nanos(delay) - blocking(link), BYTE),
        )
    }
}

impl Admission for Statistical {
    counts_flows!();

    fn is_statistical(&self) -> bool {
        true
    }

    fn verdict(&self, flow: &Contract) -> Result<Promise, Refusal> {
        let (link, own_priority) = (&self.levels.link, self.levels.priority_of(flow));
        let source = Source::of(flow, link);
        if let Ok((_, envelope)) = source {
            check_rate(self.levels.hull().rate, envelope.hull(flow.copies.into()).rate, link)?;
        }
        let mut is_bounded = false;
        for (priority, level) in
            self.levels.bounded()?.filter(|(priority, _)| *priority >= own_priority)
        {
            let asked = flow.hop_delay.filter(|_| priority == own_priority);
            is_bounded |= priority == own_priority;
            // A bound that is met is met by any longer one too, so a level's shortest decides.
            let Some(delay) = asked.into_iter().chain(level.promised.least()).min() else {
                continue;
            };
            let chance = self.chance_of_missing(priority, delay);
            if chance > self.probability {
                let whose = if asked == Some(delay) { "it" } else { "an earlier flow" };
                let message = format!(
                    "{whose} would miss {delay:.4} with a probability of {chance:.2e}, and {:e} is allowed",
                    self.probability
                );
                return Err(Refusal::new(Shortfall::Probability, message));
            }
        }
        Ok(match source {
            Err(why) => Promise::Nothing(why),
            Ok(_) if !is_bounded => Promise::Nothing(BEHIND_UNLIMITED),
            Ok(_) if flow.hop_delay.is_none() => Promise::Nothing(NEEDS_DEADLINE),
            Ok(_) => promise_of(flow, link, Span::ZERO, |bound| {
                bound.misses_per_billion = (self.probability * 1e9).ceil() as u32
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The thesis says that these are for a `gamma` of 5, but they need 6.
    #[test]
    fn table_4_1() {
        let source = Source {
            bytes: 50,
            xmin: Span::micros(100),
            xave: Span::micros(300),
            interval: Span::millis(133),
        };
        for (millis, chance) in [(4, 0.889655), (20, 0.602784), (60, 0.376289), (120, 0.334655)] {
            let packets = source.packets_in(Span::millis(millis), 1, 6.0);
            assert_eq!(packets.trials, millis as f64 * 10.0);
            assert!((packets.chance - chance).abs() < 1e-6, "{packets:?}");
        }
    }
}
