//! Frames in batches, each behind the header in which the kernel describes its offloads.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, sendmmsg};
use nix::sys::time::TimeSpec;
use qos_core::Time;
use qos_sim::relay::Offload;

use super::clock::time_of;
use super::interface::Interface;

pub const BATCH: usize = 64;
/// An offloaded IP packet of 64 KiB, and its link header.
const LONGEST: usize = (1 << 16) + 128;

/// `struct virtio_net_hdr`: flags, kind of segments; then in the host's byte order the length of
/// the headers, of a segment, and the checksum's start and offset.
const NOTE: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
pub const NO_OFFLOAD: [u8; NOTE] = [0; NOTE];

const ADDRESSES: usize = 12;
const TAG: usize = 4;
const SLOT: usize = TAG + NOTE + LONGEST;

/// A frame as the kernel gave it.
pub struct Received<'a> {
    pub note: &'a [u8],
    pub bytes: &'a [u8],
    /// The time of day at which it came.
    pub day: Option<Time>,
}

fn word(note: &[u8], at: usize) -> usize {
    u16::from_ne_bytes([note[at], note[at + 1]]).into()
}

impl Received<'_> {
    pub fn offload(&self) -> Offload {
        Offload {
            checksum: (self.note[0] & NEEDS_CHECKSUM != 0)
                .then(|| (word(self.note, 6), word(self.note, 8))),
            segment_size: (self.note[1] != 0).then(|| word(self.note, 4)),
        }
    }
}

#[derive(Clone, Copy)]
struct Found {
    length: usize,
    is_whole: bool,
    day: Option<Time>,
    /// The VLAN tag that the kernel has taken out.
    tag: Option<[u8; TAG]>,
}

pub struct Reader {
    slots: Vec<u8>,
    headers: MultiHeaders<()>,
    found: Vec<Found>,
    /// The frames that were longer than a slot, or that the kernel could not describe.
    pub unreadable: u64,
}

/// From `struct tpacket_auxdata`.
fn tag_in(data: &[u8]) -> Option<[u8; TAG]> {
    let status = u32::from_ne_bytes(*data.first_chunk()?);
    let [control, protocol] =
        [16, 18].map(|at| data.get(at..at + 2).map_or(0, |field| word(field, 0) as u16));
    let protocol = if status & libc::TP_STATUS_VLAN_TPID_VALID != 0 {
        protocol
    } else {
        libc::ETH_P_8021Q as u16
    };
    (status & libc::TP_STATUS_VLAN_VALID != 0)
        .then(|| (u32::from(protocol) << 16 | u32::from(control)).to_be_bytes())
}

/// Moves the note and the addresses forward into the slot's spare bytes.
fn put_back(slot: &mut [u8], tag: [u8; TAG]) {
    slot.copy_within(TAG..TAG + NOTE + ADDRESSES, 0);
    slot[NOTE + ADDRESSES..][..TAG].copy_from_slice(&tag);
    for at in [2, 6] {
        let moved = word(slot, at) + if word(slot, at) > 0 { TAG } else { 0 };
        slot[at..at + 2].copy_from_slice(&(moved as u16).to_ne_bytes());
    }
}

impl Reader {
    pub fn new() -> Self {
        let control = nix::cmsg_space!(TimeSpec, libc::tpacket_auxdata);
        Self {
            slots: vec![0; BATCH * SLOT],
            headers: MultiHeaders::preallocate(BATCH, Some(control)),
            found: Vec::new(),
            unreadable: 0,
        }
    }

    /// The frames that are waiting, up to a batch, and whether there may be more.
    pub fn read(&mut self, interface: &Interface) -> (impl Iterator<Item = Received<'_>>, bool) {
        self.found.clear();
        let mut slots = self.slots.chunks_exact_mut(SLOT);
        let mut buffers: [_; BATCH] = std::array::from_fn(|_| {
            [IoSliceMut::new(slots.next().map_or(&mut [], |slot| &mut slot[TAG..]))]
        });
        let outcome = recvmmsg(
            interface.as_fd().as_raw_fd(),
            &mut self.headers,
            &mut buffers,
            MsgFlags::MSG_DONTWAIT,
            None,
        );
        let error = outcome.as_ref().err().copied();
        for message in outcome.into_iter().flatten() {
            let is_whole =
                !message.flags.contains(MsgFlags::MSG_TRUNC) && message.bytes >= NOTE + ADDRESSES;
            let mut found = Found { length: message.bytes, is_whole, day: None, tag: None };
            for control in message.cmsgs().into_iter().flatten() {
                match control {
                    ControlMessageOwned::ScmTimestampns(stamp) => found.day = Some(time_of(stamp)),
                    ControlMessageOwned::Unknown(other)
                        if other.cmsg_header.cmsg_type == libc::PACKET_AUXDATA =>
                    {
                        found.tag = tag_in(&other.data_bytes)
                    }
                    _ => {}
                }
            }
            self.found.push(found);
        }
        self.unreadable += u64::from(error == Some(Errno::EINVAL))
            + self.found.iter().filter(|found| !found.is_whole).count() as u64;
        let has_more =
            self.found.len() == BATCH || error.is_some_and(|error| error != Errno::EAGAIN);
        let frames = self
            .slots
            .chunks_exact_mut(SLOT)
            .zip(&self.found)
            .filter(|(_, found)| found.is_whole)
            .map(|(slot, found)| {
                let start = found.tag.map(|tag| put_back(slot, tag)).map_or(TAG, |()| 0);
                let (note, bytes) = slot[start..TAG + found.length].split_at(NOTE);
                Received { note, bytes, day: found.day }
            });
        (frames, has_more)
    }
}

pub struct Writer(MultiHeaders<()>);

impl Writer {
    pub fn new() -> Self {
        Self(MultiHeaders::preallocate(BATCH, None))
    }

    /// Sends frames, each a note and its bytes. Returns the places of those that failed, and why.
    pub fn write(
        &mut self,
        interface: &Interface,
        frames: &[[IoSlice<'_>; 2]],
    ) -> Vec<(usize, &'static str)> {
        let (mut done, mut failures) = (0, Vec::new());
        while done < frames.len() {
            let batch = &frames[done..frames.len().min(done + BATCH)];
            let reason = match sendmmsg(
                interface.as_fd().as_raw_fd(),
                &mut self.0,
                batch,
                [None; BATCH],
                [],
                MsgFlags::MSG_DONTWAIT,
            ) {
                Ok(sent) => {
                    done += sent.count().max(1);
                    continue;
                }
                Err(Errno::EMSGSIZE) => "past-mtu",
                Err(Errno::ENETDOWN | Errno::ENXIO | Errno::ENODEV) => "link-down",
                Err(_) => "send-failed",
            };
            failures.push((done, reason));
            done += 1;
        }
        failures
    }
}
