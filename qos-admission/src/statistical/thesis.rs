//! The binomial model of Zhang's thesis, chapter 4.
//!
//! Level `m` misses `d̄` with probability at most `P(Σ R·Smax + L ≥ d̄·C)`, over the flows of levels
//! up to `m`, where the binomial `R` bounds a flow's packets in a time `d̄`. The thesis takes higher
//! levels over their own, shorter bounds, which leaves out what they send meanwhile.

use qos_core::{Contract, Link, Shape, Span};

use super::binomial::{Binomial, chance_of_at_least};
use crate::envelope::{BYTE, bits, blocking, div_ceil, nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    bytes: u32,
    xmin: Span,
    xave: Span,
    interval: Span,
}

impl Source {
    /// The model describes the source, so the ports before must have kept its pattern exactly.
    pub fn of(flow: &Contract, link: &Link) -> Result<Self, &'static str> {
        let is_spaced = flow.regulation.shape(&flow.upstream) == Some((Shape::Spacing, Span::ZERO));
        let spacing = flow.spacing.filter(|_| is_spaced).ok_or("the binomial model needs `xmin`, `xave` and `interval`, and the regulator `rj` or `dj`")?;
        let last_hop = flow.upstream.hop_delay + flow.upstream.link_jitter;
        if flow.upstream.jitter
            > if flow.regulation.trusts_upstream() { last_hop } else { Span::ZERO }
        {
            return Err("only `dj` keeps a source's statistics along a path");
        }
        let bytes = link.wire_length(flow.max_packet).as_bytes();
        Ok(Self {
            bytes,
            xmin: spacing.xmin,
            xave: spacing.xave,
            interval: spacing.stated_interval,
        })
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

/// For the sources of a level and of those above it, each with how many are like it.
pub fn chance_of_missing(
    sources: impl Iterator<Item = (Source, i64)>,
    gamma: f64,
    delay: Span,
    link: &Link,
) -> f64 {
    let traffic: Vec<_> =
        sources.map(|(source, count)| source.packets_in(delay, count, gamma)).collect();
    chance_of_at_least(&traffic, div_ceil(bits(link.rate) * nanos(delay) - blocking(link), BYTE))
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
