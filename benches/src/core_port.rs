//! A CJVC core port, whose packets have compact labels in their IP headers.

use qos_core::{FlowId, Label, LabelCarrier, Pacing, Port, PortConfig, Share, Size, Span};
use qos_dps::compact::{self, Scale};
use qos_dps::{Format, State};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{BACKLOG_PER_FLOW, LINK, registry};

/// Packets share this many headers, so that those stay in the cache.
const HEADERS: usize = 4_096;

struct InHeaders {
    scale: Scale,
    headers: Box<[[u8; 20]; HEADERS]>,
}

impl LabelCarrier<u64> for InHeaders {
    #[inline]
    fn read(&mut self, packet: &u64) -> Label {
        let mut label = Label::default();
        let bits = compact::read(&self.headers[*packet as usize % HEADERS]);
        bits.and_then(|bits| self.scale.decode(bits)).inspect(|state| state.put_in(&mut label));
        label
    }

    fn write(&mut self, packet: &mut u64, label: Label) {
        self.restamp(packet, label.ahead.unwrap_or_default());
    }

    fn keeps_stamps(&self) -> bool {
        true
    }

    /// It restamps a copy, so that the header holds its next packet for as long.
    #[inline]
    fn restamp(&mut self, packet: &mut u64, ahead: Span) {
        let mut header = self.headers[*packet as usize % HEADERS];
        compact::restamp_data(&mut header, &mut self.scale, ahead);
        std::hint::black_box(&header);
    }
}

/// A port whose labels hold packets for so long that the backlog of `flows` waits in its calendar.
pub fn core_port(flows: usize) -> (Port<u64>, Vec<FlowId>) {
    let packets = flows * BACKLOG_PER_FLOW;
    let room = packets * 3 / 2 + 1_000;
    let mut config = PortConfig::new(LINK);
    config.max_packets = Some(room);
    config.buffer = Size::bytes(room as u64 * 1500);
    config.pacing = Pacing::Pulled;
    let mut port = Port::new(&registry(), "cjvc(unit=10us)", config).expect("a known discipline");

    let mut scale = Format::of(&port).and_then(Format::scale).expect("its label is compact");
    let mean_hold = LINK.time_for(Size::bytes(packets as u64 * 782)).as_nanos();
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    let headers = Box::new([(); HEADERS].map(|()| {
        let service = mean_hold / 2 + random.random_range(0..mean_hold);
        let times = [service, random.random_range(0..mean_hold), random.random_range(0..service)];
        let [service, slack, ahead] = times.map(Span::nanos);
        let mut header = [0; 20];
        header[0] = 0x45;
        let label = scale.encode(&State::data(service, slack, ahead));
        compact::write(&mut header, label).expect("it is IPv4");
        header
    }));
    port.carry_labels(InHeaders { scale, headers });
    let handle = port.reserve_transit(Share::new(LINK, Size::ZERO, 0)).expect("it fits");
    (port, vec![handle; flows])
}
