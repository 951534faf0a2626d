//! A circuit's reservation in the ports of a region, whose rate can change.

use std::mem::MaybeUninit;

use qos_admission::path::{PathError, Request, Trunk};
use qos_core::{Dropped, Port, Rate, Span, Time};

use crate::arguments::{answer, answer_any, array, given, read_struct};
use crate::config::qos_flow_spec;
use crate::packets::{Held, QOS_NEVER, qos_flow};
use crate::path::{addresses, with_ports};
use crate::port::qos_port;
use crate::result::{Failure, Outcome, QOS_ERROR_REFUSED, QOS_OK, guard, qos_result};

/// A flow along a path whose rate changes while it has packets, and whose delay bound does not.
pub struct qos_trunk {
    /// Until it is released.
    trunk: Option<Trunk>,
    /// Its ports, only to be compared.
    path: Vec<*const qos_port>,
}

fn failure(error: PathError) -> Failure {
    match error {
        PathError::Refused(..) => Failure::new(QOS_ERROR_REFUSED, error),
        PathError::Invalid(..) => Failure::invalid(error),
    }
}

fn released() -> Failure {
    Failure::invalid("the trunk has been released")
}

/// # Safety
///
/// `ports` must keep to the header's rules.
unsafe fn with_trunk(
    ports: *const Option<&qos_port>,
    count: usize,
    trunk: Option<&mut qos_trunk>,
    body: impl FnOnce(
        &mut Option<Trunk>,
        &mut [Port<Held>],
        &mut dyn FnMut(usize, Dropped<Held>),
    ) -> Outcome,
) -> qos_result {
    guard(|| {
        // SAFETY: the caller's condition.
        let (path, trunk) = (unsafe { array(ports, count, "ports")? }, given(trunk, "trunk")?);
        if addresses(path) != trunk.path {
            return Err(Failure::invalid("the trunk was established on other ports"));
        }
        with_ports(path, |ports, _, on_drop| body(&mut trunk.trunk, ports, on_drop))
    })
}

/// Establishes a trunk, as `qos_path_establish` does a channel. It needs a rate, a burst and a delay.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_trunk_establish(
    ports: *const Option<&qos_port>,
    count: usize,
    now: u64,
    spec: *const qos_flow_spec,
    delay_ns: u64,
    out: Option<&mut MaybeUninit<*mut qos_trunk>>,
) -> qos_result {
    guard(|| {
        let out = MaybeUninit::write(given(out, "out")?, std::ptr::null_mut());
        // SAFETY: the header's rules.
        let (path, spec) =
            unsafe { (array(ports, count, "ports")?, read_struct(spec, "spec")?.to_spec()?) };
        with_ports(path, |ports, places, on_drop| {
            let request = Request::new(spec, places).within(Span::nanos(delay_ns));
            let trunk = Trunk::establish(ports, Time::from_nanos(now), request, on_drop)
                .map_err(failure)?;
            *out = Box::into_raw(Box::new(qos_trunk { trunk: Some(trunk), path: addresses(path) }));
            Ok(QOS_OK)
        })
    })
}

/// The flow at one place on its path for a packet that enters it now, or `QOS_EMPTY` past the last.
/// A packet keeps these flows to the end, though a change of rate may bring new ones.
#[unsafe(no_mangle)]
pub extern "C" fn qos_trunk_flow(
    trunk: Option<&qos_trunk>,
    hop: usize,
    flow: Option<&mut MaybeUninit<qos_flow>>,
) -> qos_result {
    guard(|| {
        let hop = given(trunk, "trunk")?.trunk.as_ref().ok_or_else(released)?.hops().get(hop);
        answer_any(given(flow, "flow")?, hop.map(|(_, handle)| handle.to_bits()))
    })
}

/// From now on its packets come at `rate`. If that is refused, the old rate still holds. Either way,
/// call `qos_trunk_wake` next.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_trunk_resize(
    ports: *const Option<&qos_port>,
    count: usize,
    now: u64,
    trunk: Option<&mut qos_trunk>,
    rate: u64,
) -> qos_result {
    // SAFETY: the header's rules.
    unsafe {
        with_trunk(ports, count, trunk, |trunk, ports, on_drop| {
            trunk
                .as_mut()
                .ok_or_else(released)?
                .resize(ports, Time::from_nanos(now), Rate::bit(rate), on_drop)
                .map_err(failure)?;
            Ok(QOS_OK)
        })
    }
}

/// Gives up what its packets no longer need, and says when to call again, or `QOS_NEVER`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_trunk_wake(
    ports: *const Option<&qos_port>,
    count: usize,
    now: u64,
    trunk: Option<&mut qos_trunk>,
    next_wakeup: Option<&mut MaybeUninit<u64>>,
) -> qos_result {
    // SAFETY: the header's rules.
    unsafe {
        with_trunk(ports, count, trunk, |trunk, ports, on_drop| {
            let (trunk, out) =
                (trunk.as_mut().ok_or_else(released)?, given(next_wakeup, "next_wakeup")?);
            trunk.wake(ports, Time::from_nanos(now), on_drop);
            answer(Some(out), "next_wakeup", trunk.next_wakeup().map_or(QOS_NEVER, Time::as_nanos))
        })
    }
}

/// Removes a trunk from its ports. Its packets go to `on_drop`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_trunk_release(
    ports: *const Option<&qos_port>,
    count: usize,
    now: u64,
    trunk: Option<&mut qos_trunk>,
) -> qos_result {
    // SAFETY: the header's rules.
    unsafe {
        with_trunk(ports, count, trunk, |trunk, ports, on_drop| {
            trunk.take().ok_or_else(released)?.release(ports, Time::from_nanos(now), on_drop);
            Ok(QOS_OK)
        })
    }
}

/// Frees a trunk. Unless it has been released, its flow stays in the ports.
#[unsafe(no_mangle)]
pub extern "C" fn qos_trunk_free(trunk: Option<Box<qos_trunk>>) {
    drop(trunk);
}
