//! The memory that a port will need, before it is made.

use super::accounts::{Account, Ledger};
use super::class_book::Class;
use super::profiles::Terms;
use super::{BATCH, Port, PortConfig};
use crate::packet::{Hint, Note};
use crate::queue::SortedQueue;
use crate::{
    ClassSpec, Discipline, FlowError, FlowId, FlowSpec, Load, Packet, PacketId, PerFlow, Registry,
    SettingError, Size, Time, limits,
};

/// For the registry, the plugins themselves and other small things.
const SUNDRIES: usize = 64 << 10;
/// A class's entries by name and in its parent, and its two sets. Then each flow's place in one.
const PER_CLASS: usize = 320;
const PER_MEMBER: usize = 12;

impl<P> Port<P> {
    /// The most memory that a port will reserve for some flows like one spec, and some classes like
    /// another. It reserves none of that itself.
    ///
    /// Each further kind of flow takes about a kilobyte. While a table grows, it is there twice.
    pub fn memory_needed(
        registry: &Registry,
        discipline: &Discipline,
        config: &PortConfig,
        flows: Option<(&FlowSpec, usize)>,
        classes: Option<(&ClassSpec, usize)>,
    ) -> Result<Size, FlowError> {
        let mut port = Self::with_discipline(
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
        let mut bytes = SUNDRIES + port.managed.memory(FlowId::BEST_EFFORT.index);
        if let Some((class, count)) = classes {
            port.set_class(Time::ZERO, "", &ClassSpec { parent: None, ..class.clone() }, drop)?;
            let best_effort = port.best_effort_of("")?.index;
            bytes += (count + 1).next_power_of_two() * size_of::<Class>() + flow_count * PER_MEMBER;
            // Its flows' terms differ from other classes', and so do its best effort's.
            bytes += (2 * count + 4).next_power_of_two() * (size_of::<Terms>() + 16);
            bytes += count * (PER_CLASS + port.managed.memory(best_effort));
        }
        let mut load = Load {
            packets: 0,
            flows: flow_count + class_count,
            classes: class_count,
            are_promised: false,
        };
        let (mut has_notes, mut is_regulated) =
            (port.store.has_notes(), port.transit_stamping().is_some());
        if let Some((spec, count)) = flows {
            let flow =
                port.add_flow(&FlowSpec { class: classes.map(|_| "".into()), ..spec.clone() })?;
            let terms = port.terms_of(flow.index);
            let promised = (terms.slots as usize).saturating_mul(count).min(limits::MAX_PACKETS);
            if config.max_packets.is_none() && config.reserves_buffers && promised > packets {
                packets = promised.next_power_of_two();
            }
            if let Some(installed) = port.plugins.regulators.get(terms.regulator) {
                (bytes, is_regulated) =
                    (bytes + installed.regulator.memory(load.flows, &terms.contract), true);
            }
            has_notes |= port.uses_labels();
            load.are_promised = terms.contract.promised.is_some();
        }
        load.packets = packets + BATCH;

        let side_tables = usize::from(has_notes) * size_of::<Note>()
            + usize::from(port.managed.any()) * size_of::<Hint>();
        bytes += load.packets
            * (size_of::<Packet>()
                + size_of::<Option<P>>()
                + 2 * size_of::<PacketId>()
                + side_tables);
        bytes +=
            PerFlow::<Account>::memory_for(load.flows) + PerFlow::<Ledger>::memory_for(load.flows);
        bytes += usize::from(is_regulated) * SortedQueue::<PacketId>::memory_for(packets);
        Ok(Size::bytes((bytes + port.plugins.scheduler.memory(load)) as u64))
    }
}
