//! What a run writes as it goes.

mod capture;
mod log;

use std::io::Write;

use capture::CaptureWriter;
use log::Log;
use qos_core::{Sent, Size, Time};
use qos_dps::Format;

use crate::frame::LinkType;
use crate::parcel::Parcel;
use crate::{Error, Scenario};

/// Somewhere to write, and what errors call it.
pub(crate) struct Sink<'a> {
    name: String,
    stream: &'a mut dyn Write,
}

/// What a run writes as it goes. It buffers, and flushes at the end.
#[derive(Default)]
pub struct Outputs<'a> {
    pub(crate) log: Option<Sink<'a>>,
    pub(crate) captures: Vec<(String, Sink<'a>)>,
}

impl<'a> Outputs<'a> {
    /// Writes a CSV row for each packet at each port. Errors call the stream `name`.
    pub fn log_to(&mut self, name: &str, stream: &'a mut dyn Write) {
        self.log = Some(Sink { name: name.into(), stream });
    }

    /// Writes what leaves `port` as a nanosecond pcap.
    pub fn capture_to(&mut self, port: &str, name: &str, stream: &'a mut dyn Write) {
        self.captures.push((port.into(), Sink { name: name.into(), stream }));
    }
}

pub(crate) struct Recorder<'a> {
    scenario: &'a Scenario,
    log: Option<Log<'a>>,
    captures: Vec<(usize, CaptureWriter<'a>)>,
}

impl<'a> Recorder<'a> {
    pub fn new<'b: 'a>(
        scenario: &'a Scenario,
        outputs: Outputs<'b>,
        link: LinkType,
    ) -> Result<Self, Error> {
        let shorten = |sink: Sink<'b>| Sink::<'a> { name: sink.name, stream: sink.stream };
        let mut captures = Vec::new();
        for (port, sink) in outputs.captures {
            let port = scenario
                .port_names
                .find(&port)
                .map_err(|problem| Error::in_file(&sink.name, problem))?;
            captures.push((port, CaptureWriter::new(shorten(sink), link)?));
        }
        Ok(Self { scenario, log: outputs.log.map(shorten).map(Log::new).transpose()?, captures })
    }

    pub fn captures(&self) -> bool {
        !self.captures.is_empty()
    }

    pub fn sent(
        &mut self,
        port: usize,
        flow: &str,
        sent: &Sent<Parcel>,
        departure: Time,
    ) -> Result<(), Error> {
        for (_, capture) in self.captures.iter_mut().filter(|(watched, _)| *watched == port) {
            capture.write(&sent.packet, departure)?;
        }
        let times = [sent.eligible, sent.deadline, Some(departure)];
        let port = &self.scenario.ports[port].name;
        self.log.as_mut().map_or(Ok(()), |log| log.row(&sent.packet, flow, port, times, "sent"))
    }

    pub fn dummy(
        &mut self,
        port: usize,
        format: Option<Format>,
        flow: usize,
        entitled: Size,
        now: Time,
    ) -> Result<(), Error> {
        let mut watching = self.captures.iter_mut().filter(|(watched, _)| *watched == port);
        watching.try_for_each(|(_, capture)| capture.write_dummy(format, flow, entitled, now))
    }

    pub fn dropped(
        &mut self,
        port: usize,
        flow: &str,
        parcel: &Parcel,
        reason: &str,
    ) -> Result<(), Error> {
        let port = &self.scenario.ports[port].name;
        self.log.as_mut().map_or(Ok(()), |log| log.row(parcel, flow, port, [None; 3], reason))
    }

    pub fn finish(self) -> Result<(), Error> {
        self.log.map_or(Ok(()), Log::finish)?;
        self.captures.into_iter().try_for_each(|(_, capture)| capture.finish())
    }
}
