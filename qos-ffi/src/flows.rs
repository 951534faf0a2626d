//! Flows and classes, which may change while packets are queued.

use std::mem::MaybeUninit;

use qos_core::{FlowId, FlowSpec, Promise, Time};

use crate::arguments::{given, qos_text, read_struct};
use crate::config::{qos_class_spec, qos_flow_spec};
use crate::packets::qos_flow;
use crate::port::{qos_port, with_port, with_state};
use crate::promise::{Report, qos_promise};
use crate::result::{Outcome, QOS_OK, qos_result};

/// # Safety
///
/// Both must keep to the header's rules.
unsafe fn request(
    spec: *const qos_flow_spec,
    promise: *mut qos_promise,
) -> Outcome<(FlowSpec, Report)> {
    // SAFETY: the caller's condition.
    unsafe { Ok((read_struct(spec, "spec")?.to_spec()?, Report::new(promise)?)) }
}

/// Admits a flow, or gives `QOS_ERROR_REFUSED`. Either way `promise`, unless it is NULL, says more.
/// A flow may be admitted with no bound; `qos_port_add_promised_flow` refuses such a flow.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_add_flow(
    port: Option<&qos_port>,
    now: u64,
    spec: *const qos_flow_spec,
    flow: Option<&mut MaybeUninit<qos_flow>>,
    promise: *mut qos_promise,
) -> qos_result {
    with_port(port, |port, _| {
        // SAFETY: the header's rules.
        let ((spec, report), out) = (unsafe { request(spec, promise)? }, given(flow, "flow")?);
        port.note_time(Time::from_nanos(now));
        let added = port.add_flow(&spec).inspect(|flow| _ = out.write(flow.to_bits()));
        report.of_port(added.and_then(|flow| port.promise(flow)))
    })
}

/// Admits a flow only if it gets a firm bound, which `promise` then has unless it is NULL. Otherwise
/// it gives `QOS_ERROR_REFUSED` with the reason, and the port is as it was. Where other flows can
/// lengthen its delay, as under "sp", the flow needs a `hop_delay_ns`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_add_promised_flow(
    port: Option<&qos_port>,
    now: u64,
    spec: *const qos_flow_spec,
    flow: Option<&mut MaybeUninit<qos_flow>>,
    promise: *mut qos_promise,
) -> qos_result {
    with_port(port, |port, _| {
        // SAFETY: the header's rules.
        let ((spec, report), out) = (unsafe { request(spec, promise)? }, given(flow, "flow")?);
        port.note_time(Time::from_nanos(now));
        let added =
            port.add_promised_flow(&spec).inspect(|(flow, _)| _ = out.write(flow.to_bits()));
        report.of_port(added.map(|(_, bound)| Promise::Firm(bound)))
    })
}

/// Answers as adding a flow would, without doing it; or unless `replacing` is `QOS_BEST_EFFORT`, as
/// changing that flow would. Only this gives provisional bounds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_quote(
    port: Option<&qos_port>,
    now: u64,
    spec: *const qos_flow_spec,
    replacing: qos_flow,
    promise: *mut qos_promise,
) -> qos_result {
    with_port(port, |port, _| {
        // SAFETY: the header's rules.
        let (spec, report) = unsafe { request(spec, promise)? };
        port.note_time(Time::from_nanos(now));
        let replacing =
            Some(FlowId::from_bits(replacing)).filter(|&flow| flow != FlowId::BEST_EFFORT);
        report.of_port(port.quote(&spec, replacing).map(|quote| quote.promise))
    })
}

/// Gives a flow a new spec, and answers as adding it does. Its queued packets count against that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_change_flow(
    port: Option<&qos_port>,
    now: u64,
    flow: qos_flow,
    spec: *const qos_flow_spec,
    promise: *mut qos_promise,
) -> qos_result {
    with_port(port, |port, drops| {
        // SAFETY: the header's rules.
        let ((spec, report), flow) = (unsafe { request(spec, promise)? }, FlowId::from_bits(flow));
        let changed = port.change_flow(Time::from_nanos(now), flow, &spec, drops.sink());
        report.of_port(changed.and_then(|()| port.promise(flow)))
    })
}

/// Removes a flow, with its name and match if it has them. Its queued packets go to `on_drop`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_port_remove_flow(
    port: Option<&qos_port>,
    now: u64,
    flow: qos_flow,
) -> qos_result {
    with_state(port, |state, drops| {
        let flow = FlowId::from_bits(flow);
        state.port.remove_flow(Time::from_nanos(now), flow, drops.sink())?;
        state.named.forget_handle(&mut state.port, drops, flow);
        Ok(QOS_OK)
    })
}

/// What a flow has been promised at this port.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_promise(
    port: Option<&qos_port>,
    flow: qos_flow,
    promise: *mut qos_promise,
) -> qos_result {
    with_port(port, |port, _| {
        given((!promise.is_null()).then_some(()), "promise")?;
        // SAFETY: the header's rules.
        unsafe { Report::new(promise)? }.of_port(port.promise(FlowId::from_bits(flow)))
    })
}

/// Adds a class, or gives the one of that name a new spec. It keeps any match that it has.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_set_class(
    port: Option<&qos_port>,
    now: u64,
    name: qos_text,
    spec: *const qos_class_spec,
) -> qos_result {
    with_state(port, |state, drops| {
        // SAFETY: the header's rules.
        let spec = unsafe { read_struct(spec, "spec")? }.to_spec()?;
        state.set_class(Time::from_nanos(now), name.required("name")?, &spec, drops)?;
        Ok(QOS_OK)
    })
}

/// Removes a class, the classes below it and all their flows and matches. Their packets go to `on_drop`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_port_remove_class(
    port: Option<&qos_port>,
    now: u64,
    name: qos_text,
) -> qos_result {
    with_state(port, |state, drops| {
        let name = name.required("name")?;
        let handles = state.port.flows_below(name);
        state.port.remove_class(Time::from_nanos(now), name, drops.sink())?;
        for handle in handles {
            state.named.forget_handle(&mut state.port, drops, handle);
        }
        Ok(QOS_OK)
    })
}

/// The flow for a class's traffic that has no reservation.
#[unsafe(no_mangle)]
pub extern "C" fn qos_port_best_effort_of(
    port: Option<&qos_port>,
    class_name: qos_text,
    flow: Option<&mut MaybeUninit<qos_flow>>,
) -> qos_result {
    with_port(port, |port, _| {
        given(flow, "flow")?
            .write(port.best_effort_of(class_name.required("class_name")?)?.to_bits());
        Ok(QOS_OK)
    })
}
