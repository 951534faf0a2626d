//! The ring in which the kernel leaves frames, so that taking one costs no system call.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// Room for an Ethernet frame. A longer one is cut short here, and waits whole in the socket.
const PLACE: usize = 2048;
const PLACES: usize = 8192;
const BLOCK: usize = 1 << 16;
const LENGTH: NonZeroUsize = NonZeroUsize::new(PLACE * PLACES).unwrap();

pub const LAYOUT: libc::tpacket_req = libc::tpacket_req {
    tp_block_size: BLOCK as u32,
    tp_block_nr: (LENGTH.get() / BLOCK) as u32,
    tp_frame_size: PLACE as u32,
    tp_frame_nr: PLACES as u32,
};

pub struct Ring {
    start: NonNull<c_void>,
    next: usize,
}

impl Ring {
    /// For a socket that has been given [`LAYOUT`] under `TPACKET_V2`.
    pub fn map(socket: impl AsFd) -> nix::Result<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing is overwritten.
        let start = unsafe { mmap(None, LENGTH, access, MapFlags::MAP_SHARED, socket, 0) }?;
        Ok(Self { start, next: 0 })
    }

    /// Shows `read` the next frame's header and its whole place, if one has come.
    pub fn take<T>(&mut self, read: impl FnOnce(&libc::tpacket2_hdr, &[u8]) -> T) -> Option<T> {
        // SAFETY: `next` is below `PLACES`, so the place is in the mapping.
        let place = unsafe { self.start.byte_add(self.next * PLACE) };
        // SAFETY: a place is aligned, and begins with its status, which both sides use as a whole word.
        let status = unsafe { AtomicU32::from_ptr(place.cast().as_ptr()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the kernel has written the header, and leaves the place alone until it is handed back.
        let (header, bytes) = unsafe {
            (place.cast().as_ref(), std::slice::from_raw_parts(place.cast().as_ptr(), PLACE))
        };
        let result = read(header, bytes);
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % PLACES;
        Some(result)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no borrow of it outlives `take`.
        let _ = unsafe { munmap(self.start, LENGTH.get()) };
    }
}
