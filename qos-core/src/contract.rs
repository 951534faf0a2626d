//! A flow's spec, checked and completed for one link.

use alloc::format;

use crate::{FlowSpec, Length, Link, Rate, SettingError, Size, Span, limits};

/// At most `burst + rate × t` bytes in any time `t`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bucket {
    /// The rate at which it fills.
    pub rate: Rate,
    /// What it holds when full.
    pub burst: Size,
}

/// Packets at least `xmin` apart, and at most `packets` of them in any `packets × xave`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Spacing {
    /// The least time between two packets.
    pub xmin: Span,
    /// The least average time between packets.
    pub xave: Span,
    /// The packets in one averaging interval; at least 1.
    pub packets: u32,
}

impl Spacing {
    /// The averaging interval.
    pub fn interval(&self) -> Span {
        self.xave.times(self.packets.into())
    }

    /// The smallest bucket that passes all such traffic, in packets of `largest` bytes.
    pub fn bucket(&self, largest: Length) -> Bucket {
        let gained = (self.xave - self.xmin).times(u64::from(self.packets).saturating_sub(1));
        let extra = (u128::from(gained.as_nanos()) * u128::from(largest.as_bytes()))
            .div_ceil(self.xave.as_nanos().max(1).into());
        Bucket {
            rate: Rate::of(largest.into(), self.xave),
            burst: Size::from(largest) + Size::bytes(extra as u64),
        }
    }

    fn from_spec(spec: &FlowSpec) -> Result<Option<Self>, SettingError> {
        let (Some(xmin), Some(xave)) = (spec.xmin.or(spec.xave), spec.xave.or(spec.xmin)) else {
            return match spec.interval {
                Some(_) => Err(SettingError::new("interval", "`interval` needs `xave`; add it")),
                None => Ok(None),
            };
        };
        let contradiction = |key, message| Err(SettingError::new(key, message));
        let packets = match spec.interval {
            _ if xmin > xave => {
                return contradiction(
                    "xmin",
                    format!("`xmin` ({xmin}) is above `xave` ({xave}); lower it, or swap them"),
                );
            }
            Some(interval) if interval < xave => {
                return contradiction(
                    "interval",
                    format!("`interval` ({interval}) is below `xave` ({xave}); raise it"),
                );
            }
            _ if xmin == xave => 1,
            Some(interval) => interval.as_nanos() / xave.as_nanos(),
            None => {
                return contradiction("xave", "`xave` needs an `interval` to hold over".into());
            }
        };
        let most = limits::MAX_PACKETS_PER_INTERVAL;
        if packets > most {
            return contradiction(
                "interval",
                format!("`interval` is {packets} times `xave`, past the limit of {most}; lower it"),
            );
        }
        Ok(Some(Self { xmin, xave, packets: packets as u32 }))
    }
}

/// What plugins are told of a flow: its [`FlowSpec`], checked and completed for one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Contract {
    /// The token bucket, as given or else as the spacing implies.
    pub bucket: Option<Bucket>,
    /// The spacing of packets.
    pub spacing: Option<Spacing>,
    /// The share of the link that the flow needs, overhead included.
    pub wire_rate: Option<Rate>,
    /// The largest packet that the port lets in.
    pub max_packet: Length,
    /// What a shorter packet counts as.
    pub min_packet: Length,
    /// The level under static priority.
    pub priority: u8,
    /// The delay bound at this port.
    pub hop_delay: Option<Span>,
    /// Bytes per round under round robin.
    pub quantum: Option<Size>,
    /// The most that the flow may hold.
    pub buffer: Option<Size>,
}

impl Contract {
    /// Checks `spec` and completes it for `link`.
    pub fn new(spec: &FlowSpec, link: &Link) -> Result<Self, SettingError> {
        check_ranges(spec, link)?;
        let max_packet = spec.max_packet.unwrap_or(link.max_packet);
        let spacing = Spacing::from_spec(spec)?;
        let implied = spacing.map(|spacing| spacing.bucket(max_packet));
        let rate = spec.rate.or(implied.map(|bucket| bucket.rate));
        let burst = spec.burst.or(implied.map(|bucket| bucket.burst));

        let largest = spec.burst.map_or(max_packet, |burst| burst.to_length().min(max_packet));
        let ethernet_minimum = if link.overhead.as_bytes() > 0 { 64 } else { 0 };
        let min_packet = spec.min_packet.unwrap_or(Length::bytes(ethernet_minimum).min(largest));
        for (key, packet) in [("max_packet", spec.max_packet), ("min_packet", spec.min_packet)] {
            check_holds_packet(spec, key, packet)?;
        }

        let wire_rate = match (spec.rate, spacing) {
            (Some(rate), _) => Some(with_overhead(rate, min_packet, link)),
            (None, Some(spacing)) => {
                Some(Rate::of((max_packet + link.overhead).into(), spacing.xave))
            }
            (None, None) => None,
        };
        Ok(Self {
            bucket: rate.zip(burst).map(|(rate, burst)| Bucket { rate, burst }),
            spacing,
            wire_rate: wire_rate.map(|rate| rate.min(limits::MAX_RATE)),
            max_packet,
            min_packet,
            priority: spec.priority.unwrap_or(0),
            hop_delay: spec.hop_delay,
            quantum: spec.quantum,
            buffer: spec.buffer,
        })
    }

    /// The wire rate, or the error for a plugin that cannot do without it.
    pub fn rate_for(&self, plugin: &str) -> Result<Rate, SettingError> {
        self.wire_rate.ok_or_else(|| SettingError::missing("rate", plugin))
    }
}

/// What `rate` becomes on the wire if it is all sent in the smallest packets.
fn with_overhead(rate: Rate, min_packet: Length, link: &Link) -> Rate {
    let extra = (u128::from(rate.as_bits()) * u128::from(link.overhead.as_bytes()))
        .div_ceil(min_packet.as_bytes().max(1).into());
    rate + Rate::bit(u64::try_from(extra).unwrap_or(u64::MAX))
}

fn check_holds_packet(
    spec: &FlowSpec,
    packet_key: &str,
    packet: Option<Length>,
) -> Result<(), SettingError> {
    match spec.burst.zip(packet) {
        Some((burst, packet)) if burst < packet.into() => Err(SettingError::new(
            "burst",
            format!(
                "`burst` ({burst}) is below `{packet_key}` ({packet}); it must hold one packet"
            ),
        )),
        _ => Ok(()),
    }
}

fn check_ranges(spec: &FlowSpec, link: &Link) -> Result<(), SettingError> {
    if let Some(rate) = spec.rate {
        SettingError::check_range("rate", rate, Rate::bit(1), limits::MAX_RATE)?;
    }
    for (key, size) in [("burst", spec.burst), ("quantum", spec.quantum), ("buffer", spec.buffer)] {
        if let Some(size) = size {
            SettingError::check_range(key, size, Size::bytes(1), limits::MAX_FLOW_BYTES)?;
        }
    }
    let spans = [spec.xmin, spec.xave, spec.interval, spec.hop_delay];
    for (key, span) in ["xmin", "xave", "interval", "hop_delay"].into_iter().zip(spans) {
        if let Some(span) = span {
            SettingError::check_range(key, span, Span::nanos(1), limits::MAX_SPAN)?;
        }
    }
    let max_packet = spec.max_packet.unwrap_or(link.max_packet);
    if max_packet > link.max_packet {
        let most = link.max_packet;
        return Err(SettingError::new(
            "max_packet",
            format!("`max_packet` ({max_packet}) is above the port's ({most}); raise the port's"),
        ));
    }
    SettingError::check_range("max_packet", max_packet, Length::bytes(1), link.max_packet)?;
    spec.min_packet.map_or(Ok(()), |min_packet| {
        SettingError::check_range("min_packet", min_packet, Length::bytes(1), max_packet)
    })
}
