//! What other threads can do with a port, though it has one owner. Nothing here takes a lock.
//!
//! | Other threads | Use |
//! |---|---|
//! | Bring it packets | [`handoff`] |
//! | Add, change and remove its flows | [`requests`] |
//! | Read its counters | [`Publisher`] |
//!
//! A hand-off bunches packets, so give the port the longest time between two takes as its
//! [`arrival_jitter`](crate::Link::arrival_jitter).
//!
//! Under `--cfg loom` these are built on loom's types, so your own models can use them.
//!
//! ```
//! use qos_core::{Arrival, FlowId, Length, Port, PortConfig, Rate, Registry, Time, threads};
//!
//! let registry = Registry::new(&[qos_sched::PLUGINS])?;
//! let mut port = Port::new(&registry, "drr", PortConfig::new(Rate::gbit(1)))?;
//! let (workers, mut arrivals) = threads::handoff(2, 256)?;
//!
//! std::thread::scope(|scope| {
//!     for mut worker in workers {
//!         let packet = Arrival::new(FlowId::BEST_EFFORT, Length::bytes(64), "packet");
//!         scope.spawn(move || worker.send([packet], drop));
//!     }
//! });
//! port.enqueue_burst(Time::ZERO, arrivals.take(256), drop);
//! assert_eq!(port.counters().queued.packets, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod gauge;
mod handoff;
mod requests;
mod sync;

pub use gauge::{FlowGauge, PortGauge, Publisher};
pub use handoff::{Handed, Receiver, Sender, handoff};
pub use requests::{Control, Reply, RequestError, Requests, requests};

/// What these hold is another thread's too, so it is not shown.
macro_rules! debug_by_name {
    ($($name:ident $(<$item:ident>)?),*) => {$(
        impl $(<$item>)? core::fmt::Debug for $name $(<$item>)? {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

debug_by_name!(
    Publisher,
    PortGauge,
    FlowGauge,
    Sender<T>,
    Receiver<T>,
    Control<T>,
    Reply<R>,
    Requests<T>
);
