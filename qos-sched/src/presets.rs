//! The disciplines of the literature, as pairs of a regulator and a scheduler.

use qos_core::{Plugin, Preset};

pub const RCSP: Plugin = Plugin::preset(
    "rcsp",
    "Rate-controlled static priority: rj+sp, with a token bucket for flows that give no xmin",
    Preset { regulator: "rj", fallback: Some("token-bucket"), scheduler: "sp" },
);

pub const DELAY_EDD: Plugin = Plugin::preset(
    "delay-edd",
    "Earliest due date, work-conserving: none+edd",
    Preset { regulator: "none", fallback: None, scheduler: "edd" },
);
