//! The built-in admission tests.
//!
//! ```
//! use qos_core::{FlowSpec, Port, PortConfig, Rate, Registry};
//!
//! let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS])?;
//! let mut port = Port::<()>::new(&registry, "wfq", PortConfig::new(Rate::mbit(10)))?;
//! let six = FlowSpec::new().rate(Rate::mbit(6));
//! assert!(port.add_flow(&six).is_ok());
//! assert!(port.add_flow(&six).is_err());
//! # Ok::<(), qos_core::SettingError>(())
//! ```

#![no_std]

extern crate alloc;

mod none;
mod rate_sum;

/// Every plugin of this crate.
pub const PLUGINS: &[qos_core::Plugin] = &[none::PLUGIN, rate_sum::PLUGIN];
