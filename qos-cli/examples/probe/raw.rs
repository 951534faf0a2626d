//! One Ethernet frame, as standard input gives it.

use std::io::Read;
use std::os::fd::AsRawFd;

use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, sendto, socket};

pub fn send(interface: &str) -> Result<usize, Box<dyn std::error::Error>> {
    let mut frame = Vec::new();
    std::io::stdin().read_to_end(&mut frame)?;
    let named = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
    let address = named.filter_map(|entry| entry.address?.as_link_addr().copied()).next();
    let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::empty(), None)?;
    Ok(sendto(
        socket.as_raw_fd(),
        &frame,
        &address.ok_or("there is no such interface")?,
        MsgFlags::empty(),
    )?)
}
