//! RTIP's header, its wrapping numbers and its channels; and the ticket's bytes.

use qos_admission::path::{Request, establish};
use qos_core::{
    FlowId, FlowSpec, Label, Port, PortConfig, Rate, Registry, Size, Span, Stamp, Time,
};
use qos_dps::rtip::{
    ConnectError, Discard, Entry, Header, RESOLUTION, Receiver, Sender, Switch, Timing, connect,
};
use qos_dps::ticket::{Ticket, TicketError};

fn packet(channel: u16, sequence: u16) -> [u8; 20] {
    Header::new(channel, 20, sequence, 0).to_bytes()
}

#[test]
fn the_header_has_the_documented_bytes() {
    let mut expected =
        vec![0xd1, 0, 0x12, 0x34, 0x05, 0xdc, 0xff, 0xfe, 0xde, 0xad, 0xbe, 0xef, 0, 0, 0, 0, 0, 0];
    // The polynomial 0x1021 from all ones, a bit at a time.
    let crc = expected.iter().fold(u16::MAX, |crc, &byte| {
        (0..8).fold(crc ^ (u16::from(byte) << 8), |crc, _| (crc << 1) ^ ((crc >> 15) * 0x1021))
    });
    expected.extend(crc.to_be_bytes());
    let header = Header::new(0x1234, 1_500, 0xfffe, 0xdead_beef);
    assert_eq!(
        (&header.to_bytes()[..], Header::from_bytes(&expected)),
        (&expected[..], Ok(header))
    );
}

#[test]
fn bad_packets_are_counted_and_change_nothing() {
    let (mut switch, mut receiver) = (Switch::default(), Receiver::new(1));
    let id = switch.open(Entry::new(0, FlowId::BEST_EFFORT, 9)).unwrap();
    let mut offer = |bytes: &[u8], expected| {
        assert_eq!(
            (switch.receive(Time::ZERO, bytes).err(), receiver.accept(bytes).err()),
            (Some(expected), Some(expected))
        );
    };
    (0..20).for_each(|length| offer(&packet(id, 0)[..length], Discard::Short));
    offer(&Header::new(id, 21, 0, 0).to_bytes(), Discard::Short);
    offer(&Header::new(id, 19, 0, 0).to_bytes(), Discard::Corrupt);
    [0, 2].into_iter().for_each(|other| offer(&packet(other, 0), Discard::UnknownChannel));
    for bit in 0..160 {
        let mut bytes = packet(id, 0);
        bytes[bit / 8] ^= 1 << (bit % 8);
        offer(&bytes, if bit < 4 { Discard::Version } else { Discard::Corrupt });
    }
    for discards in [switch.discards(), &receiver.reception().discards] {
        assert_eq!(
            [Discard::Short, Discard::Corrupt, Discard::Version, Discard::UnknownChannel]
                .map(|reason| discards.of(reason)),
            [21, 157, 4, 2]
        );
    }
    assert_eq!(
        (switch.counters(id), receiver.accept(&packet(1, 0)).map(|got| got.missing)),
        (Some(Default::default()), Ok(0))
    );
}

#[test]
fn gaps_are_reported_across_the_sequence_number_s_wrap() {
    let (mut sender, mut receiver, mut bytes) = (Sender::new(3), Receiver::new(3), [7; 24]);
    let mut gaps = Vec::new();
    for number in 0..200_000 {
        sender.write(Time::ZERO, &mut bytes).unwrap();
        if !(65_530..65_540).contains(&number) && !(100_000..150_000).contains(&number) {
            let delivery = receiver.accept(&bytes).unwrap();
            assert_eq!(delivery.payload, [7; 4]);
            gaps.extend((delivery.missing > 0).then_some((number, delivery.missing)));
            assert_eq!(receiver.accept(&bytes), Err(Discard::Stale));
        }
    }
    assert_eq!(gaps, [(65_540, 10), (150_000, 50_000)]);
    assert_eq!((receiver.reception().gaps, receiver.reception().missing), (2, 50_010));
    assert_eq!(sender.write(Time::ZERO, &mut vec![0; 65_536]), Err(Discard::TooLong));
}

#[test]
fn the_source_s_time_survives_the_timestamp_s_wrap_and_is_never_early() {
    const WRAP: u64 = 65_536_000_000_000;
    let (mut first, mut second, timing) =
        (Switch::default(), Switch::default(), Timing::SourceTime(Span::millis(30)));
    let mut entry = Entry::new(0, FlowId::BEST_EFFORT, 1);
    (entry.reads, entry.writes) = (timing, timing);
    assert_eq!([first.open(entry), second.open(entry)], [Some(1); 2]);
    for due in [0, WRAP, 27_000 * WRAP]
        .into_iter()
        .flat_map(|wrap| (0..4_000).map(move |step| wrap + 10_000_000 + step * 10_007))
    {
        let (mut label, mut bytes) = (Label::default(), packet(1, 0));
        label.due = Some(Time::from_nanos(due));
        first.send(&mut bytes, &label).unwrap();
        let read = second.receive(Time::from_nanos(due - 9_000_000), &bytes).unwrap().label;
        assert!(
            label.due <= read.due && read.due <= label.due.map(|due| due + RESOLUTION),
            "{due}: {read:?}"
        );
        let before = bytes;
        second.send(&mut bytes, &read).unwrap();
        assert_eq!(bytes, before);
    }
}

#[test]
fn ids_are_used_again_last_and_a_failed_channel_leaves_none_open() {
    let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS]).unwrap();
    let mut ports = ["rcsp", "dj+edd"].map(|discipline| {
        Port::<()>::new(&registry, discipline, PortConfig::new(Rate::mbit(10))).unwrap()
    });
    let request =
        Request::new(FlowSpec::new().rate(Rate::kbit(100)).burst(Size::bytes(600)), [0, 1])
            .within(Span::millis(20));
    let [exact, rounded] = [request.clone(), request.rounded_to(RESOLUTION)]
        .map(|request| establish(&mut ports, Time::ZERO, &request, |_, _| ()).unwrap());
    let slow = Request::new(
        FlowSpec::new().rate(Rate::bit(1)).burst(Size::bytes(600)).hop_delay(Span::secs(36_000)),
        [0],
    );
    let slow = establish(&mut ports, Time::ZERO, &slow, |_, _| ()).unwrap();
    let mut switches = [Switch::default(), Switch::default()];
    let open =
        |switches: &mut [Switch], hops| connect(&ports, switches, hops, 1).map(|(_, ids)| ids);
    assert_eq!(open(&mut switches, &exact.hops), Err(ConnectError::TooExact(1)));
    assert_eq!(open(&mut switches, &slow.hops), Err(ConnectError::TooLong(0)));

    let entry = Entry::new(0, FlowId::BEST_EFFORT, 1);
    assert_eq!(std::iter::from_fn(|| switches[0].open(entry)).count(), 65_535);
    assert_eq!(open(&mut switches, &rounded.hops), Err(ConnectError::Full(0)));
    assert_eq!(switches[1].counters(1), None);
    assert!(
        [9, 4].iter().all(|&id| switches[0].close(id).is_some()) && switches[0].close(9).is_none()
    );
    assert_eq!(open(&mut switches, &rounded.hops), Ok(vec![9, 2]));
}

#[test]
fn a_ticket_has_the_documented_bytes() {
    let mut label = Label::default();
    (label.due, label.ahead) =
        (Some(Time::from_nanos(0x0102_0304_0506_0708)), Some(Span::nanos(0x0a0b)));
    label.stamp = Some(Stamp::new(Span::nanos(0x0c_0d0e), Span::ZERO));
    let bytes = [
        1, 1, 3, 0, 0, 0, 0, 5, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0, 0, 0xa, 0xb, 0, 0, 0, 0xc, 0xd,
        0xe,
    ];
    let ticket = Ticket::new(label, 5, 3);
    assert_eq!((ticket.to_bytes(), Ticket::from_bytes(&bytes)), (bytes, Ok(ticket)));
    assert_eq!(Ticket::from_bytes(&Ticket::default().to_bytes()), Ok(Ticket::default()));
    assert_eq!(
        [&bytes[..27], &[2; 28]].map(Ticket::from_bytes),
        [Err(TicketError::Short(27)), Err(TicketError::Version(2))]
    );
}
