//! The Real-Time Internet Protocol (Zhang's thesis, chapter 5): packets on channels that have been
//! set up beforehand, in order, with gaps reported and nothing sent again.
//!
//! A [`Sender`] numbers the packets, a [`Switch`] beside each port finds their flow and swaps their
//! channel id, and a [`Receiver`] tells what is missing. The port does the rate control, the jitter
//! control and the buffering. Each call takes a packet from its RTIP header on, so UDP or anything
//! else can carry it.
//!
//! ```
//! use qos_admission::path::{Request, establish};
//! use qos_core::{FlowSpec, Port, PortConfig, Rate, Registry, Size, Span, Time};
//! use qos_dps::rtip::{self, Receiver, Switch};
//!
//! let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS])?;
//! let mut ports = [Port::<()>::new(&registry, "rcsp", PortConfig::new(Rate::mbit(10)))?];
//! let (mut switches, now) = ([Switch::default()], Time::ZERO);
//!
//! let spec = FlowSpec::new().rate(Rate::kbit(100)).burst(Size::bytes(600));
//! let request = Request::new(spec, [0]).within(Span::millis(5)).rounded_to(rtip::RESOLUTION);
//! let channel = establish(&mut ports, now, &request, |_, _| ())?;
//! let (mut sender, _ids) = rtip::connect(&ports, &mut switches, &channel.hops, 7)?;
//!
//! let mut packet = [0; 200];
//! sender.write(now, &mut packet)?;
//! let arrival = switches[0].receive(now, &packet)?;
//! assert_eq!(arrival.flow, channel.hops[0].1);
//! // The packet goes through the port here.
//! switches[0].send(&mut packet, &arrival.label)?;
//! assert_eq!(Receiver::new(7).accept(&packet)?.missing, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod connect;
mod ends;
mod header;
mod switch;
mod timing;

pub use connect::{ConnectError, connect};
pub use ends::{Delivery, Receiver, Reception, Sender};
pub use header::{Discard, Discards, Header};
pub use switch::{Arrival, ChannelCounters, Entry, Switch};
pub use timing::{RESOLUTION, Timing};
