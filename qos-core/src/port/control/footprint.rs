//! The memory that a port will need, before it is made.

use super::Control;
use super::class_book::Class;
use super::profiles::Profiles;
use crate::memory::Rows;
use crate::packet::{Note, Payloads};
use crate::port::buffer::ClassTallies;
use crate::queue::PacketQueue;
use crate::{
    ClassSpec, Discipline, FlowError, FlowSpec, Load, MAX_BURST, PacketId, PortConfig, Registry,
    SettingError, Size, Time, limits,
};

/// For the registry, the plugins themselves and other small things.
const SUNDRIES: usize = 64 << 10;
/// A class's entries by name and in its parent, and its two sets. Then each flow's place in one.
const PER_CLASS: usize = 320;
const PER_MEMBER: usize = 12;

pub fn memory_needed<P>(
    registry: &Registry,
    discipline: &Discipline,
    config: &PortConfig,
    flows: Option<(&FlowSpec, usize)>,
    classes: Option<(&ClassSpec, usize)>,
) -> Result<Size, FlowError> {
    let (mut control, mut path) = Control::new::<P>(
        registry,
        discipline,
        PortConfig { max_packets: Some(1), reserves_buffers: false, ..config.clone() },
    )?;
    let (class_count, flow_count) =
        (classes.map_or(0, |(_, count)| count), flows.map_or(0, |(_, count)| count));
    let mut packets = config.packet_capacity();
    SettingError::check_range("max_packets", packets, 1, limits::MAX_PACKETS)?;
    SettingError::check_range("flows", flow_count, 0, limits::MAX_FLOWS)?;
    SettingError::check_range("classes", class_count, 0, limits::MAX_CLASSES)?;
    let (mut bytes, mut best_effort) = (SUNDRIES, None);
    if let Some((class, count)) = classes {
        control.set_class(
            &mut path,
            Time::ZERO,
            "",
            &ClassSpec { parent: None, ..class.clone() },
            drop,
        )?;
        best_effort = Some(control.best_effort_of(&mut path, "")?.index);
        bytes += Rows::<Class>::memory_for(count + 1) + count * PER_CLASS + flow_count * PER_MEMBER;
        bytes += ClassTallies::memory_for(count, flow_count + count);
        // The terms of one class's flows differ from those of another's.
        bytes += count.min(flow_count) * Profiles::MEMORY_EACH;
    }
    let mut load = Load {
        packets: 0,
        flows: flow_count + class_count,
        classes: class_count,
        are_promised: false,
    };
    let (mut has_notes, mut is_regulated) =
        (path.buffer().packets().has_notes(), control.transit_stamping(&path).is_some());
    if let Some((spec, count)) = flows {
        let flow = control
            .add_flow(&mut path, &FlowSpec { class: classes.map(|_| "".into()), ..spec.clone() })?;
        let terms = control.terms_of(&path, flow.index);
        let promised = (terms.slots as usize).saturating_mul(count).min(limits::MAX_PACKETS);
        if config.max_packets.is_none() && config.reserves_buffers && promised > packets {
            packets = promised.next_power_of_two();
        }
        if let Some(regulator) = path.plugins().regulator(terms.regulator) {
            (bytes, is_regulated) = (bytes + regulator.memory(load.flows, &terms.contract), true);
        }
        has_notes |= path.plugins().uses_labels();
        load.are_promised = terms.contract.promised.is_some();
    }
    load.packets = packets + MAX_BURST;
    bytes += path.managers_memory(load, best_effort);

    bytes += Payloads::<P>::memory_for(load.packets + 1) + load.packets * 2 * size_of::<PacketId>();
    bytes += usize::from(has_notes) * Note::memory_for(load.packets + 1);
    bytes += path.buffer().accounts().memory_for(load.flows);
    let is_core = control.transit_stamping(&path).is_some()
        && flows.is_none_or(|(spec, _)| spec.upstream.is_some());
    let calendars = usize::from(is_regulated) + usize::from(is_core);
    bytes += calendars * PacketQueue::memory_for(packets);
    Ok(Size::bytes((bytes + path.plugins().scheduler().memory(load)) as u64))
}
