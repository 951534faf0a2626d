//! A port's state in words.

use std::ffi::c_char;
use std::fmt::Write;
use std::mem::MaybeUninit;

use qos_admission::path::Channel;
use qos_core::{ClassCounters, DropReason, Port, Promise};
use qos_scenario::printable;

use super::{NamedFlow, NamedFlows};
use crate::arguments::{array_mut, given, qos_text};
use crate::packets::Held;
use crate::port::{qos_port, with_state};
use crate::result::{Failure, Outcome, QOS_OK, guard, qos_result};

fn standing(flow: &NamedFlow, port: &Port<Held>) -> String {
    match (flow.verdict.as_deref(), port.promise(flow.handle)) {
        (Some(Err(error)), _) => format!("refused, and carried as best effort: {error}"),
        (Some(Ok(Channel { promise: Ok(bound), .. })), Ok(Promise::Firm(_))) => {
            format!("promised {:.4} on its path", bound.delay)
        }
        (Some(Ok(Channel { promise: Err(why), .. })), _) => format!("no promise: {why}"),
        (_, Ok(Promise::Firm(bound))) => format!("promised {:.4}", bound.delay),
        (_, Ok(Promise::Nothing(why))) => format!("no promise: {why}"),
        _ => "removed".into(),
    }
}

fn report(port: &Port<Held>, named: &NamedFlows) -> Result<String, std::fmt::Error> {
    let (counters, rate) = (port.counters(), port.config().link.rate);
    let mut text = printable(&format!(
        "{} on {rate}, {:.4} reserved",
        qos_scenario::name_of(port.discipline()),
        port.reserved_rate()
    ));
    writeln!(
        text,
        ": sent {}, queued {}, dropped {}",
        counters.sent.packets,
        counters.queued.packets,
        counters.dropped().packets
    )?;
    for &reason in
        DropReason::ALL.iter().filter(|&&reason| counters.dropped_for(reason).packets > 0)
    {
        writeln!(text, "drop {reason}: {}", counters.dropped_for(reason).packets)?;
    }
    if counters.times_late > 0 {
        let (times, worst) = (counters.times_late, counters.worst_lateness);
        writeln!(text, "host late: {times} times, at worst by {worst:.4}")?;
    }
    for (name, class) in port.classes() {
        let ceil = class.ceil.map(|ceil| format!(", at most {ceil}")).unwrap_or_default();
        writeln!(text, "class {}: {}{ceil}", printable(name), class.rate)?;
        let used = port.class_counters(name).filter(|own| *own != ClassCounters::default());
        if let Some(ClassCounters { sent, queued, dropped, marked, .. }) = used {
            let [sent, queued, dropped] = [sent, queued, dropped].map(|count| count.packets);
            writeln!(text, "  sent {sent}, queued {queued}, dropped {dropped}, marked {marked}")?;
        }
    }
    for (flow, hiding) in named.iter() {
        let hidden = hiding.map(|earlier| format!("; the match of {} hides its own", earlier.name));
        let own = port.flow_counters(flow.handle).ok().filter(|_| flow.is_own);
        let own = own.map(|own| {
            format!(
                "sent {}, queued {}, dropped {}; ",
                own.sent.packets, own.queued.packets, own.dropped.packets
            )
        });
        writeln!(
            text,
            "{}",
            printable(&format!(
                "flow {}: {}{}{}",
                flow.name,
                own.unwrap_or_default(),
                standing(flow, port),
                hidden.unwrap_or_default()
            ))
        )?;
    }
    Ok(text)
}

/// Describes a port, its classes and its named flows, in lines for people to read. Like `snprintf`,
/// it writes what fits in `room` bytes with a NUL, and gives the whole `length` without that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_report(
    port: Option<&qos_port>,
    text: *mut c_char,
    room: usize,
    length: Option<&mut MaybeUninit<usize>>,
) -> qos_result {
    with_state(port, |state, _| {
        let report = report(&state.port, &state.named).map_err(Failure::invalid)?;
        // SAFETY: the header's rules.
        unsafe { give_text(&report, text, room, length) }
    })
}

/// Gives the `name` among a flow's or a class's `keys`, as `qos_port_report` gives its text.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_name_in_keys(
    keys: qos_text,
    text: *mut c_char,
    room: usize,
    length: Option<&mut MaybeUninit<usize>>,
) -> qos_result {
    guard(|| {
        let name = qos_scenario::lone::name(keys.required("keys")?)?;
        // SAFETY: the header's rules.
        unsafe { give_text(&name, text, room, length) }
    })
}

/// # Safety
///
/// `text` must have `room` bytes.
unsafe fn give_text(
    whole: &str,
    text: *mut c_char,
    room: usize,
    length: Option<&mut MaybeUninit<usize>>,
) -> Outcome {
    // SAFETY: the caller's condition.
    let (length, out) = (given(length, "length")?, unsafe {
        array_mut(text.cast::<MaybeUninit<u8>>(), room, "text")?
    });
    let kept = crate::result::start_of(whole, room.saturating_sub(1));
    out.iter_mut().zip(kept.bytes().chain([0])).for_each(|(place, byte)| _ = place.write(byte));
    length.write(whole.len());
    Ok(QOS_OK)
}
