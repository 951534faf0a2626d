//! What left a port, as a nanosecond pcap.

use std::borrow::Cow;
use std::io::{BufWriter, Write};
use std::time::Duration;

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use qos_core::{Size, Time, limits};
use qos_dps::rtip::Header;
use qos_dps::{Format, State};

use super::Sink;
use crate::Error;
use crate::domain::Passage;
use crate::frame::{Frame, LinkType, Parsed, synthetic_frame, udp_frame};
use crate::sim_packet::SimPacket;

/// The most that other tools accept.
const SNAP_LENGTH: usize = 262_144;

pub(super) struct CaptureWriter<'a> {
    name: String,
    link: LinkType,
    latest: Time,
    writer: PcapWriter<BufWriter<&'a mut dyn Write>>,
}

/// `pcap-file` keeps the cause of a failed write behind its own message.
fn failure(name: &str, error: &dyn std::error::Error) -> Error {
    error.source().map_or_else(|| Error::in_file(name, error), |cause| failure(name, cause))
}

impl<'a> CaptureWriter<'a> {
    pub fn new(sink: Sink<'a>, link: LinkType) -> Result<Self, Error> {
        let header = PcapHeader {
            snaplen: SNAP_LENGTH as u32,
            datalink: link.0.into(),
            ts_resolution: PcapTsResolution::NanoSecond,
            ..PcapHeader::default()
        };
        let writer = PcapWriter::with_header(BufWriter::new(sink.stream), header)
            .map_err(|error| failure(&sink.name, &error))?;
        Ok(Self { name: sink.name, link, latest: Time::ZERO, writer })
    }

    pub fn write(&mut self, packet: &SimPacket, departure: Time) -> Result<(), Error> {
        let length = packet.length.min(limits::MAX_PACKET);
        let rtip =
            packet.rtip.as_deref().and_then(|bytes| Some((bytes, Header::from_bytes(bytes).ok()?)));
        let made_up = || match rtip {
            Some((bytes, header)) => {
                udp_frame(self.link, packet.flow, bytes, header.length.into(), false)
            }
            None => synthetic_frame(self.link, packet.flow, length, false),
        };
        let (bytes, not_captured) = match packet.frame.as_deref() {
            Some(frame) => (
                self.in_own_link(frame),
                (length.as_bytes() as usize + packet.growth).saturating_sub(frame.bytes.len()),
            ),
            None => (made_up().bytes.into(), 0),
        };
        self.write_bytes(&bytes, not_captured, departure)
    }

    pub fn write_dummy(
        &mut self,
        format: Option<Format>,
        flow: usize,
        entitled: Size,
        now: Time,
    ) -> Result<(), Error> {
        let Some(format) = format.filter(|&format| format != Format::Sideband) else {
            return Ok(());
        };
        let mut frame = synthetic_frame(self.link, flow, limits::DEFAULT_MIN_PACKET, false);
        Passage { comes_with: None, goes_with: Some(format) }
            .apply(&mut frame, Some(State::dummy(entitled)));
        self.write_bytes(&frame.bytes, 0, now)
    }

    fn write_bytes(&mut self, bytes: &[u8], not_captured: usize, time: Time) -> Result<(), Error> {
        // A dummy takes none of the link's time, and so may leave while a packet is being sent.
        self.latest = self.latest.max(time);
        let time = Duration::from_nanos(self.latest.as_nanos());
        let packet = PcapPacket::new(
            time,
            (bytes.len() + not_captured) as u32,
            &bytes[..bytes.len().min(SNAP_LENGTH)],
        );
        let packet = packet.map_err(|error| failure(&self.name, &error))?;
        self.writer.write_packet(&packet).map(drop).map_err(|error| failure(&self.name, &error))
    }

    /// A pcap has one link type, so an IP packet from another kind of interface gets a new header.
    fn in_own_link<'f>(&self, frame: &'f Frame) -> Cow<'f, [u8]> {
        match (frame.link != self.link).then(|| Parsed::new(frame.link, &frame.bytes)).flatten() {
            Some(ip) => {
                [&self.link.header_for(ip.headers.src.is_ipv6()), &frame.bytes[ip.ip_offset..]]
                    .concat()
                    .into()
            }
            None => Cow::Borrowed(&frame.bytes),
        }
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.writer.flush().map_err(|error| failure(&self.name, &error))
    }
}
