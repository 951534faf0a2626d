//! Route bits, in the routing table and in data packets.

use std::mem::MaybeUninit;

use qos_admission::shadow::{Route, Timers};
use qos_core::Time;
use qos_dps::ticket::Ticket;

use super::{qos_shadow_options, read_options};
use crate::arguments::{answer, array, array_mut, create, given};
use crate::labels::qos_label;
use crate::result::{Failure, QOS_ERROR_FULL, QOS_ERROR_PACKET, QOS_OK, guard, qos_result};

/// What a node keeps beside an entry of its routing table.
pub struct qos_route {
    timers: Timers,
    pub(super) route: Route,
}

/// Makes a route. Unless it `is_unused`, it passes nothing for a period.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_route_new(
    options: *const qos_shadow_options,
    now: u64,
    is_unused: bool,
    out: Option<&mut MaybeUninit<*mut qos_route>>,
) -> qos_result {
    guard(|| {
        create(out, || {
            // SAFETY: the header's rules.
            let (timers, _) = unsafe { read_options(options)? };
            Ok(qos_route {
                timers,
                route: if is_unused {
                    Route::default()
                } else {
                    Route::unknown(timers, Time::from_nanos(now))
                },
            })
        })
    })
}

/// Frees a route.
#[unsafe(no_mangle)]
pub extern "C" fn qos_route_free(route: Option<Box<qos_route>>) {
    drop(route);
}

/// Says that its entry now points elsewhere. That ends the flows which used it.
#[unsafe(no_mangle)]
pub extern "C" fn qos_route_change(route: Option<&mut qos_route>, now: u64) -> qos_result {
    guard(|| {
        let qos_route { timers, route } = given(route, "route")?;
        route.change(*timers, Time::from_nanos(now));
        Ok(QOS_OK)
    })
}

/// Whether a data packet with this ticket may go on. If either is NULL, it may not.
#[unsafe(no_mangle)]
pub extern "C" fn qos_route_admits(
    route: Option<&qos_route>,
    now: u64,
    ticket: Option<&qos_ticket>,
) -> bool {
    route.zip(ticket).is_some_and(|(route, ticket)| {
        route.route.admits(Time::from_nanos(now), ticket.routes, ticket.hop())
    })
}

/// The length of a ticket's bytes.
pub const QOS_TICKET_LENGTH: usize = 28;

/// What a data packet carries through a domain with start times or shadow signalling.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct qos_ticket {
    /// What "start-time" ports read and write.
    pub label: qos_label,
    /// The route bits that its flow's source was given.
    pub routes: u32,
    /// How many routers it has passed.
    pub hop: u32,
}

impl qos_ticket {
    fn hop(&self) -> u8 {
        self.hop.try_into().unwrap_or(u8::MAX)
    }
}

/// Writes a ticket at the start of `bytes`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_ticket_write(
    ticket: Option<&qos_ticket>,
    bytes: *mut u8,
    length: usize,
) -> qos_result {
    guard(|| {
        // SAFETY: the header's rules.
        let (ticket, bytes) =
            (given(ticket, "ticket")?, unsafe { array_mut(bytes, length, "bytes")? });
        let place = bytes
            .first_chunk_mut()
            .ok_or_else(|| Failure::new(QOS_ERROR_FULL, "`bytes` is shorter than a ticket"))?;
        *place = Ticket::new(ticket.label.to_label(), ticket.routes, ticket.hop()).to_bytes();
        Ok(QOS_OK)
    })
}

/// Reads the ticket at the start of `bytes`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_ticket_read(
    bytes: *const u8,
    length: usize,
    ticket: Option<&mut MaybeUninit<qos_ticket>>,
) -> qos_result {
    guard(|| {
        // SAFETY: the header's rules.
        let read = Ticket::from_bytes(unsafe { array(bytes, length, "bytes")? });
        let read = read.map_err(|error| {
            Failure::new(QOS_ERROR_PACKET, format_args!("it is no ticket: {error}"))
        })?;
        answer(
            ticket,
            "ticket",
            qos_ticket {
                label: qos_label::of_label(read.label),
                routes: read.routes,
                hop: read.hop.into(),
            },
        )
    })
}
