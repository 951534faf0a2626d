//! Admission without flow state: "dps-estimate".

use std::mem::MaybeUninit;

use qos_admission::estimate::{Entitlement, Estimator, Message, Progress, Requester, Timers};
use qos_core::{Length, Rate, SettingError, Size, Span, Time};
use qos_dps::Format;

use crate::arguments::{answer, answer_any, create, given, growable, read_struct, set};
use crate::packets::QOS_NEVER;
use crate::result::{Failure, Outcome, QOS_ERROR_PACKET, QOS_OK, guard, qos_result};

/// The length of a control message.
pub const QOS_MESSAGE_LENGTH: usize = 22;

/// A control message, as it travels.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct qos_message {
    /// Its bytes.
    pub bytes: [u8; QOS_MESSAGE_LENGTH],
}

impl qos_message {
    fn of(message: Message) -> Self {
        Self { bytes: message.to_bytes() }
    }

    fn read(&self) -> Outcome<Message> {
        Message::from_bytes(&self.bytes).map_err(|error| {
            Failure::new(QOS_ERROR_PACKET, format_args!("it is no message: {error}"))
        })
    }
}

/// What all ports and edges of a domain agree on.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct qos_estimate_options {
    /// Its sizeof.
    pub size: usize,
    /// The time between recalibrations. Default: 5 s.
    pub window_ns: u64,
    /// The longest time between stamps, and the wait for a reply. Default: 250 ms.
    pub idle_ns: u64,
    /// The longest that a packet or message takes across the domain. Default: 250 ms.
    pub transit_ns: u64,
    /// The percentage of stamps that links may lose.
    pub margin: u32,
    /// The bytes that a label counts `entitled` in. Default: 1,500, as the compact label does.
    pub unit: u32,
}

growable!(qos_estimate_options);

/// # Safety
///
/// `options` must keep to the header's rules.
unsafe fn read_options(
    options: *const qos_estimate_options,
) -> Outcome<(Timers, qos_estimate_options)> {
    // SAFETY: the caller's condition.
    let (options, usual) = (unsafe { read_struct(options, "options")? }, Timers::default());
    SettingError::check_range("margin", options.margin, 0, Estimator::MOST_MARGIN.into())?;
    let or = |nanos, usual| set(nanos).map_or(usual, Span::nanos);
    let timers = Timers::new(
        or(options.window_ns, usual.window()),
        or(options.idle_ns, usual.idle()),
        or(options.transit_ns, usual.transit()),
    )?;
    Ok((timers, options))
}

/// A core port's upper bound on the rate that is reserved through it. Threads may share it, and
/// none waits for another.
pub struct qos_estimator(Estimator);

/// Makes an estimator. Unless the port `is_unused`, it refuses all requests for a window.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_estimator_new(
    options: *const qos_estimate_options,
    capacity: u64,
    now: u64,
    is_unused: bool,
    out: Option<&mut MaybeUninit<*mut qos_estimator>>,
) -> qos_result {
    guard(|| {
        create(out, || {
            // SAFETY: the header's rules.
            let (timers, options) = unsafe { read_options(options)? };
            let make = if is_unused { Estimator::unused } else { Estimator::new };
            Ok(qos_estimator(
                make(timers, Rate::bit(capacity), Time::from_nanos(now))
                    .with_margin(options.margin as u8),
            ))
        })
    })
}

/// Frees an estimator.
#[unsafe(no_mangle)]
pub extern "C" fn qos_estimator_free(estimator: Option<Box<qos_estimator>>) {
    drop(estimator);
}

/// Counts the `entitled` of a packet's label, or the sum for a burst.
#[unsafe(no_mangle)]
pub extern "C" fn qos_estimator_observe(
    estimator: Option<&qos_estimator>,
    now: u64,
    entitled: u64,
) -> qos_result {
    guard(|| {
        given(estimator, "estimator")?.0.observe(Time::from_nanos(now), Size::bytes(entitled));
        Ok(QOS_OK)
    })
}

/// Acts on a message, and turns it into what to pass on.
#[unsafe(no_mangle)]
pub extern "C" fn qos_estimator_pass(
    estimator: Option<&qos_estimator>,
    now: u64,
    message: Option<&mut qos_message>,
) -> qos_result {
    guard(|| {
        let message = given(message, "message")?;
        *message = qos_message::of(
            given(estimator, "estimator")?.0.pass(Time::from_nanos(now), message.read()?),
        );
        Ok(QOS_OK)
    })
}

/// The bound on what is reserved.
#[unsafe(no_mangle)]
pub extern "C" fn qos_estimator_bound(
    estimator: Option<&qos_estimator>,
    now: u64,
    rate: Option<&mut MaybeUninit<u64>>,
) -> qos_result {
    guard(|| {
        answer(
            rate,
            "rate",
            given(estimator, "estimator")?.0.bound(Time::from_nanos(now)).as_bits(),
        )
    })
}

/// At the egress: what to send back to the ingress, or `QOS_EMPTY`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_message_reply(
    message: Option<&qos_message>,
    reply: Option<&mut MaybeUninit<qos_message>>,
) -> qos_result {
    guard(|| {
        answer_any(
            given(reply, "reply")?,
            given(message, "message")?.read()?.reply().map(qos_message::of),
        )
    })
}

/// The ingress's side of one flow's request.
pub struct qos_requester(Requester);

/// Nothing new.
pub const QOS_PROGRESS_UNCHANGED: u32 = 0;
/// Send `message`.
pub const QOS_PROGRESS_SEND: u32 = 1;
/// The flow may start. Under "dps-estimate" it must be added to an entitlement at once.
pub const QOS_PROGRESS_ACCEPTED: u32 = 2;
/// A port has refused it.
pub const QOS_PROGRESS_REFUSED: u32 = 3;
/// No attempt got a reply in time.
pub const QOS_PROGRESS_UNANSWERED: u32 = 4;

/// What has become of a request.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct qos_progress {
    /// When to call `qos_requester_wake`, or `QOS_NEVER`.
    pub next_wakeup: u64,
    /// If it was accepted: when the request left.
    pub since: u64,
    /// A `QOS_PROGRESS_` constant.
    pub kind: u32,
    /// How many ports accepted it.
    pub ports: u32,
    /// What to send.
    pub message: qos_message,
    /// Unused.
    pub padding: u16,
}

impl qos_requester {
    fn report(&self, progress: Progress) -> qos_progress {
        let (next_wakeup, message) = (
            self.0.next_wakeup().map_or(QOS_NEVER, Time::as_nanos),
            qos_message { bytes: Default::default() },
        );
        let of = |kind| qos_progress { next_wakeup, since: 0, kind, ports: 0, message, padding: 0 };
        match progress {
            Progress::Retry(message) => {
                qos_progress { message: qos_message::of(message), ..of(QOS_PROGRESS_SEND) }
            }
            Progress::Accepted { ports, since } => qos_progress {
                ports: ports.into(),
                since: since.as_nanos(),
                ..of(QOS_PROGRESS_ACCEPTED)
            },
            Progress::Refused { after } => {
                qos_progress { ports: after.into(), ..of(QOS_PROGRESS_REFUSED) }
            }
            Progress::Unanswered => of(QOS_PROGRESS_UNANSWERED),
            _ => of(QOS_PROGRESS_UNCHANGED),
        }
    }
}

/// Begins a request, whose first message is in `progress`. No other flow in the domain may have
/// this `number`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_requester_new(
    options: *const qos_estimate_options,
    now: u64,
    number: u64,
    rate: u64,
    out: Option<&mut MaybeUninit<*mut qos_requester>>,
    progress: Option<&mut MaybeUninit<qos_progress>>,
) -> qos_result {
    guard(|| {
        create(out, || {
            // SAFETY: the header's rules.
            let (timers, _) = unsafe { read_options(options)? };
            let (requester, request) =
                Requester::start(timers, Time::from_nanos(now), number, Rate::bit(rate));
            let requester = qos_requester(requester);
            given(progress, "progress")?.write(requester.report(Progress::Retry(request)));
            Ok(requester)
        })
    })
}

/// Frees a requester.
#[unsafe(no_mangle)]
pub extern "C" fn qos_requester_free(requester: Option<Box<qos_requester>>) {
    drop(requester);
}

/// Takes a reply, or if that is NULL, gives up on one that is overdue.
#[unsafe(no_mangle)]
pub extern "C" fn qos_requester_wake(
    requester: Option<&mut qos_requester>,
    now: u64,
    reply: Option<&qos_message>,
    progress: Option<&mut MaybeUninit<qos_progress>>,
) -> qos_result {
    guard(|| {
        let (requester, out, now) =
            (given(requester, "requester")?, given(progress, "progress")?, Time::from_nanos(now));
        let progress = match reply {
            Some(reply) => requester.0.receive(now, reply.read()?),
            None => requester.0.wake(now),
        };
        out.write(requester.report(progress));
        Ok(QOS_OK)
    })
}

/// The tear-down of an accepted flow, once; else `QOS_EMPTY`. Send it as the flow is removed from
/// its entitlement, or never.
#[unsafe(no_mangle)]
pub extern "C" fn qos_requester_tear_down(
    requester: Option<&mut qos_requester>,
    message: Option<&mut MaybeUninit<qos_message>>,
) -> qos_result {
    guard(|| {
        answer_any(
            given(message, "message")?,
            given(requester, "requester")?.0.tear_down().map(qos_message::of),
        )
    })
}

/// What one flow, or all flows between two edges, may have sent since their last stamp.
pub struct qos_entitlement(Entitlement);

/// Makes an entitlement with no flow yet.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_entitlement_new(
    options: *const qos_estimate_options,
    out: Option<&mut MaybeUninit<*mut qos_entitlement>>,
) -> qos_result {
    guard(|| {
        create(out, || {
            // SAFETY: the header's rules.
            let (timers, options) = unsafe { read_options(options)? };
            Ok(qos_entitlement(Entitlement::new(
                timers,
                set(options.unit).map_or(Format::ENTITLED_UNIT, Length::bytes),
            )))
        })
    })
}

/// Frees an entitlement.
#[unsafe(no_mangle)]
pub extern "C" fn qos_entitlement_free(entitlement: Option<Box<qos_entitlement>>) {
    drop(entitlement);
}

/// Adds an accepted flow, whose request left at `since`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_entitlement_add(
    entitlement: Option<&mut qos_entitlement>,
    now: u64,
    rate: u64,
    since: u64,
) -> qos_result {
    guard(|| {
        given(entitlement, "entitlement")?.0.add(
            Time::from_nanos(now),
            Rate::bit(rate),
            Time::from_nanos(since),
        );
        Ok(QOS_OK)
    })
}

/// Takes out a flow whose last packet has left the domain.
#[unsafe(no_mangle)]
pub extern "C" fn qos_entitlement_remove(
    entitlement: Option<&mut qos_entitlement>,
    now: u64,
    rate: u64,
) -> qos_result {
    guard(|| {
        given(entitlement, "entitlement")?.0.remove(Time::from_nanos(now), Rate::bit(rate));
        Ok(QOS_OK)
    })
}

/// When a dummy packet must go, unless a data packet is stamped first; or `QOS_NEVER`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_entitlement_dummy_due(
    entitlement: Option<&qos_entitlement>,
    time: Option<&mut MaybeUninit<u64>>,
) -> qos_result {
    guard(|| {
        answer(
            time,
            "time",
            given(entitlement, "entitlement")?.0.dummy_due().map_or(QOS_NEVER, Time::as_nanos),
        )
    })
}

/// The `entitled` for a packet that leaves now. A compact label holds 7 units in a data packet, and
/// 16,383 in a dummy.
#[unsafe(no_mangle)]
pub extern "C" fn qos_entitlement_stamp(
    entitlement: Option<&mut qos_entitlement>,
    now: u64,
    most_units: u64,
    entitled: Option<&mut MaybeUninit<u64>>,
) -> qos_result {
    guard(|| {
        given(entitled, "entitled")?.write(
            given(entitlement, "entitlement")?
                .0
                .stamp(Time::from_nanos(now), most_units)
                .as_bytes(),
        );
        Ok(QOS_OK)
    })
}
