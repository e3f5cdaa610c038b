//! What the kernel holds in the buffers of clients' sockets. Under cgroup v2 that counts toward a pod's memory limit.
//!
//! Linux tells it through sock_diag(7), as it tells `ss -tm`. That needs no privilege.

use std::{
    collections::HashMap,
    fs,
    hash::{BuildHasher, RandomState},
    net::{IpAddr, SocketAddr},
    sync::LazyLock,
};

/// A socket, by its peer's address, hashed with a key of this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Peer(u32);

impl Peer {
    pub fn new(address: SocketAddr) -> Self {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(KEY.hash_one((address.ip().to_canonical(), address.port())) as u32)
    }
}

/// Bytes for each socket that has any.
#[derive(Default)]
pub struct SocketBuffers(HashMap<Peer, usize>);

impl SocketBuffers {
    /// Of the connections that were accepted on `listen`. `None` where the kernel doesn't tell.
    pub fn read(listen: SocketAddr) -> Option<Self> {
        let mut buffers = Self::default();
        dump(listen, |record| buffers.0.extend(parse(record, listen).filter(|(_, bytes)| *bytes > 0)))?;
        Some(buffers)
    }

    /// An upper bound that is cheap to read: the buffers of all the machine's TCP sockets.
    pub fn of_the_machine() -> Option<usize> {
        let table = fs::read_to_string("/proc/net/sockstat").ok()?;
        let pages = table.lines().find(|line| line.starts_with("TCP:"))?.rsplit_once(" mem ")?.1;
        Some(pages.trim().parse::<usize>().ok()? * rustix::param::page_size())
    }

    pub fn total(&self) -> usize {
        self.0.values().sum()
    }

    pub fn of(&self, peer: Peer) -> usize {
        self.0.get(&peer).copied().unwrap_or(0)
    }

    /// What was held at both readings, and so wasn't merely on its way.
    pub fn lasting_since(&self, earlier: &Self) -> Self {
        Self(self.0.iter().map(|(peer, bytes)| (*peer, earlier.of(*peer).min(*bytes))).collect())
    }
}

/// The attribute `INET_DIAG_SKMEMINFO`.
const MEMORY: u16 = 7;

fn number(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

/// Reads a `struct inet_diag_msg`, and the attributes that follow it.
fn parse(record: &[u8], listen: SocketAddr) -> Option<(Peer, usize)> {
    let port = |at: usize| Some(u16::from_be_bytes(*record.get(at..)?.first_chunk()?));
    port(4).filter(|port| *port == listen.port())?;
    let address = match listen {
        SocketAddr::V4(_) => IpAddr::from(*record.get(24..)?.first_chunk::<4>()?),
        SocketAddr::V6(_) => IpAddr::from(*record.get(24..)?.first_chunk::<16>()?),
    };
    let mut attributes = record.get(72..)?;
    loop {
        let field = |at: usize| Some(u16::from_ne_bytes(*attributes.get(at..)?.first_chunk()?));
        if field(2)? == MEMORY {
            // SK_MEMINFO_RMEM_ALLOC and SK_MEMINFO_WMEM_QUEUED.
            let bytes = number(attributes, 4)? + number(attributes, 24)?;
            return Some((Peer::new((address, port(6)?).into()), bytes));
        }
        attributes = attributes.get(usize::from(field(0)?).max(4).next_multiple_of(4)..)?;
    }
}

/// Gives `each` the record of every connection on the port.
#[cfg(target_os = "linux")]
fn dump(listen: SocketAddr, mut each: impl FnMut(&[u8])) -> Option<()> {
    use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

    const HEADER: usize = 16;
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const DONE: u16 = 3;
    const REQUEST_A_DUMP: u16 = 0x301;
    const TCP: u8 = 6;
    /// All but `TCP_TIME_WAIT` and `TCP_LISTEN`.
    const STATES: u32 = !(1 << 6 | 1 << 10);

    // A `struct nlmsghdr`, and then a `struct inet_diag_req_v2`.
    let family = if listen.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let request = [
        &72_u32.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &REQUEST_A_DUMP.to_ne_bytes(),
        &[0; 8],
        &[family.as_raw() as u8, TCP, 1 << (MEMORY - 1), 0],
        &STATES.to_ne_bytes(),
        &listen.port().to_be_bytes(),
        &[0; 46],
    ];
    let protocol = Some(netlink::SOCK_DIAG);
    let socket = net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, SocketFlags::CLOEXEC, protocol).ok()?;
    net::send(&socket, &request.concat(), SendFlags::empty()).ok()?;
    let mut buffer = vec![0; 32 * 1024];
    loop {
        let (length, _) = net::recv(&socket, &mut buffer[..], RecvFlags::DONTWAIT).ok()?;
        let mut messages = &buffer[..length];
        while let Some(length) = number(messages, 0) {
            match u16::from_ne_bytes(*messages.get(4..)?.first_chunk()?) {
                SOCK_DIAG_BY_FAMILY => each(messages.get(HEADER..length)?),
                DONE => return Some(()),
                _ => return None,
            }
            messages = messages.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn dump(_: SocketAddr, _: impl FnMut(&[u8])) -> Option<()> {
    None
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::{
        io::Write,
        net::{TcpListener, TcpStream},
    };

    use super::*;

    #[test]
    fn a_reader_that_takes_nothing_is_found_by_its_address_and_an_idle_one_is_not() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let listen = listener.local_addr().unwrap();
        let _clients = [(); 2].map(|()| TcpStream::connect(listen).unwrap());
        let [(mut slow, slow_peer), (_idle, idle_peer)] = [(); 2].map(|()| listener.accept().unwrap());
        slow.set_nonblocking(true).unwrap();
        while slow.write(&[0; 8192]).is_ok() {}
        let buffers = SocketBuffers::read(listen).unwrap();
        assert!(buffers.of(Peer::new(slow_peer)) > 16 * 1024);
        assert_eq!((buffers.of(Peer::new(idle_peer)), buffers.total()), (0, buffers.of(Peer::new(slow_peer))));
        assert!(SocketBuffers::of_the_machine().is_some());
    }
}
