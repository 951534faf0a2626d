//! RTIP: each port's switch, and each flow's two ends.

use qos_core::{FlowId, Label, Length, Port, Time};
use qos_dps::rtip::{ChannelCounters, ConnectError, Header, Receiver, Sender, Switch, connect};

use crate::sim_packet::SimPacket;
use crate::{ChannelHop, ChannelReport};

/// A packet's length counts Ethernet's, IPv4's and UDP's headers too.
const OUTER_HEADERS: u32 = 42;

type Bytes = [u8; Header::LENGTH];

pub(crate) struct Ends {
    sender: Sender,
    receiver: Receiver,
    /// Each hop's port and id, and once it is closed its counters.
    hops: Vec<(usize, u16, Option<ChannelCounters>)>,
}

#[derive(Default)]
pub(crate) struct Switches {
    switches: Vec<Switch>,
    /// Stands for every packet: a header, and then zeros.
    packet: Vec<u8>,
}

impl Switches {
    pub fn open(
        &mut self,
        ports: &[Port<SimPacket>],
        hops: &[(usize, FlowId)],
    ) -> Result<Ends, ConnectError> {
        const RECEIVER_ID: u16 = 1;
        self.switches.resize_with(ports.len(), Switch::default);
        self.packet.resize(u16::MAX.into(), 0);
        let (sender, ids) = connect(ports, &mut self.switches, hops, RECEIVER_ID)?;
        let hops = hops.iter().zip(ids).map(|(&(port, _), id)| (port, id, None)).collect();
        Ok(Ends { sender, receiver: Receiver::new(RECEIVER_ID), hops })
    }

    pub fn close(&mut self, ends: &mut Ends) {
        ends.hops
            .iter_mut()
            .for_each(|(port, id, last)| *last = last.or_else(|| self.switches[*port].close(*id)));
    }

    pub fn first_header(
        &mut self,
        ends: &mut Ends,
        now: Time,
        length: Length,
    ) -> Option<Box<Bytes>> {
        let length = (length.as_bytes().saturating_sub(OUTER_HEADERS) as usize)
            .clamp(Header::LENGTH, self.packet.len());
        ends.sender.write(now, &mut self.packet[..length]).ok()?;
        self.packet.first_chunk().copied().map(Box::new)
    }

    /// The packet's flow and label, unless its channel has been closed.
    pub fn receive(&mut self, port: usize, now: Time, header: &Bytes) -> Option<(FlowId, Label)> {
        self.packet[..Header::LENGTH].copy_from_slice(header);
        self.switches[port]
            .receive(now, &self.packet)
            .ok()
            .map(|arrival| (arrival.flow, arrival.label))
    }

    /// A channel's packets leave its ports before it is closed, so the switch knows this one.
    pub fn send(&mut self, port: usize, header: &mut Bytes, label: &Label) {
        self.packet[..Header::LENGTH].copy_from_slice(header);
        let _ = self.switches[port].send(&mut self.packet, label);
        header.copy_from_slice(&self.packet[..Header::LENGTH]);
    }

    /// The receiver counts what it does not take.
    pub fn deliver(&mut self, ends: &mut Ends, header: &Bytes) {
        self.packet[..Header::LENGTH].copy_from_slice(header);
        let _ = ends.receiver.accept(&self.packet);
    }

    pub fn report(&self, ends: &Ends) -> ChannelReport {
        let hop = |&(port, id, last): &(usize, u16, Option<_>)| ChannelHop {
            port,
            id,
            counters: last.or(self.switches[port].counters(id)).unwrap_or_default(),
        };
        ChannelReport {
            hops: ends.hops.iter().map(hop).collect(),
            reception: *ends.receiver.reception(),
        }
    }
}
