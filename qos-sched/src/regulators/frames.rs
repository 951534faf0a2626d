//! The frames of Stop-and-Go and Hierarchical Round Robin: one length for each priority level.

use alloc::format;

use qos_core::{Choice, Contract, Param, Params, SettingError, Span, Time, limits};
use serde::Deserialize;

pub const PARAMS: &[Param] = &[
    Param {
        name: "frame",
        kind: "time",
        default: "10ms",
        summary: "The length of priority 0's frames",
    },
    Param {
        name: "ratio",
        kind: "count",
        default: "2",
        summary: "How many frames of one priority make one of the next",
    },
];

#[derive(Deserialize)]
struct Settings {
    frame: Option<Span>,
    ratio: Option<u64>,
}

pub struct Frames {
    shortest: Span,
    ratio: u64,
}

impl Frames {
    pub fn new(params: &Params) -> Result<Self, SettingError> {
        let Settings { frame, ratio } = params.parse()?;
        let frames =
            Self { shortest: frame.unwrap_or(Span::millis(10)), ratio: ratio.unwrap_or(2) };
        SettingError::check_range("frame", frames.shortest, Span::nanos(1), limits::MAX_SPAN)?;
        SettingError::check_range("ratio", frames.ratio, 1, u64::MAX)?;
        Ok(frames)
    }

    pub fn as_params_of(&self, plugin: &str) -> Choice {
        Choice::new(plugin).with("frame", self.shortest).with("ratio", self.ratio)
    }

    pub fn length_for(&self, contract: &Contract) -> Span {
        self.shortest.times(self.ratio.saturating_pow(contract.priority.into()))
    }

    pub fn check_level(&self, contract: &Contract) -> Result<(), SettingError> {
        if self.length_for(contract) <= limits::MAX_SPAN {
            return Ok(());
        }
        let level = contract.priority;
        Err(SettingError::new(
            "priority",
            format!("frames of `priority` {level} would be longer than a day; lower it"),
        ))
    }
}

/// The start of the first frame that begins after `time`.
#[inline]
pub fn start_after(time: Time, frame: Span) -> Time {
    Time::ZERO + frame.times((time.as_nanos() / frame.as_nanos().max(1)).saturating_add(1))
}
