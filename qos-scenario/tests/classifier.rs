//! The classifier against trying each rule in turn, on the values that the frames were built from.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::PacketBuilder;
use ipnet::IpNet;
use qos_scenario::{Classifier, Fields, LinkType};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg as Random;

const ARP: u16 = 0x0806;

#[derive(Debug)]
struct Frame {
    /// The last byte of the destination, and of the source.
    macs: [u8; 2],
    /// Each tag's priority and VLAN.
    tags: Vec<(u32, u32)>,
    ip: Option<Ip>,
    length: u32,
}

#[derive(Debug)]
struct Ip {
    /// The source, and the destination.
    addresses: [IpAddr; 2],
    dscp: u8,
    /// UDP's. Without them it is ICMP.
    ports: Option<[u16; 2]>,
}

/// The values are few and near each other, so that rules overlap and are often met.
fn address(random: &mut Random, is_ipv6: bool) -> IpAddr {
    let bits: u128 = random.random();
    match is_ipv6 {
        true => Ipv6Addr::from_bits(0x2001_0db8 << 96 | bits & (0x181 << 71 | 3 << 63 | 9)).into(),
        false => Ipv4Addr::from_bits(0x6440_0000 | bits as u32 & 0x8001_031d).into(),
    }
}

fn port(random: &mut Random) -> u32 {
    [0, 1020, 65_526].choose(random).unwrap() + random.random_range(0..10)
}

impl Frame {
    fn random(random: &mut Random) -> Self {
        let is_ipv6 = random.random_bool(0.4);
        let ip = Ip {
            addresses: [(); 2].map(|()| address(random, is_ipv6)),
            dscp: *[0, 10, 46, 63].choose(random).unwrap(),
            ports: random.random_bool(0.8).then(|| [(); 2].map(|()| port(random) as u16)),
        };
        let tags = (0..random.random_range(0..5))
            .map(|_| (random.random_range(0..8), *[0, 7, 8, 4095].choose(random).unwrap()));
        Self {
            tags: tags.collect(),
            macs: [(); 2].map(|()| random.random_range(0..3)),
            ip: random.random_bool(0.85).then_some(ip),
            length: random.random_range(120..136),
        }
    }

    fn ether_type(&self) -> u16 {
        self.ip.as_ref().map_or(ARP, |ip| if ip.addresses[0].is_ipv4() { 0x0800 } else { 0x86dd })
    }

    fn fields(&self) -> Fields {
        let mut bytes = self.macs.map(|last| [2, 0, 0x5e, 0x10, 0, last]).concat();
        for (priority, vlan) in &self.tags {
            bytes.extend((0x8100 << 16 | priority << 13 | vlan).to_be_bytes());
        }
        bytes.extend(self.ether_type().to_be_bytes());
        let start = bytes.len();
        if let Some(Ip { addresses, dscp, ports }) = self.ip {
            let builder = match addresses {
                [IpAddr::V4(src), IpAddr::V4(dst)] => {
                    PacketBuilder::ipv4(src.octets(), dst.octets(), 9)
                }
                [IpAddr::V6(src), IpAddr::V6(dst)] => {
                    PacketBuilder::ipv6(src.octets(), dst.octets(), 9)
                }
                _ => unreachable!(),
            };
            match ports {
                Some([src, dst]) => builder.udp(src, dst).write(&mut bytes, &[]).unwrap(),
                None => builder.icmpv4_echo_request(1, 1).write(&mut bytes, &[]).unwrap(),
            }
            let class = u16::from(dscp) << if addresses[0].is_ipv4() { 2 } else { 6 };
            (bytes[start], bytes[start + 1]) = (bytes[start] | (class >> 8) as u8, class as u8);
        }
        Fields::new(LinkType::ETHERNET, &bytes, self.length as usize)
    }

    /// The values that it has for a key that takes numbers.
    fn numbers(&self, key: &str) -> Vec<u32> {
        let ip = self.ip.as_ref();
        let vlans = self.tags.iter().map(|&(_, vlan)| vlan);
        let port = |side: usize| ip.and_then(|ip| ip.ports).map(|ports| ports[side].into());
        Vec::from_iter(match key {
            "vlan" => return vlans.take(3).collect(),
            "outer_vlan" => vlans.clone().next(),
            "inner_vlan" => vlans.clone().nth(1),
            "pcp" => self.tags.first().map(|&(priority, _)| priority),
            "ethertype" => Some(self.ether_type().into()),
            "length" => Some(self.length),
            "dst_mac" => Some(self.macs[0].into()),
            "src_mac" => Some(self.macs[1].into()),
            "proto" => ip.map(|ip| if ip.ports.is_some() { 17 } else { 1 }),
            "dscp" => ip.map(|ip| ip.dscp.into()),
            "src_port" => port(0),
            _ => port(1),
        })
    }
}

const LINK_KEYS: [&str; 8] =
    ["vlan", "outer_vlan", "inner_vlan", "pcp", "ethertype", "length", "dst_mac", "src_mac"];
const IP_KEYS: [&str; 4] = ["proto", "dscp", "src_port", "dst_port"];

#[derive(Debug)]
struct Rule {
    /// The source's, and the destination's.
    prefixes: [Vec<IpNet>; 2],
    numbers: Vec<(&'static str, Vec<(u32, u32)>)>,
}

impl Rule {
    /// `density` is the chance of each key.
    fn random(random: &mut Random, density: f64) -> Self {
        let longest_list = *[1, 1, 2, 9].choose(random).unwrap();
        let prefixes = [(); 2].map(|()| {
            let count = random.random_range(1..=longest_list);
            let count = if random.random_bool((2.0 * density).min(0.9)) { count } else { 0 };
            let prefix = |_| {
                let is_ipv6 = random.random_bool(0.4);
                let length = random.random_range(0..=if is_ipv6 { 128 } else { 32 });
                IpNet::new(address(random, is_ipv6), length).unwrap()
            };
            (0..count).map(prefix).collect()
        });
        let mut numbers = Vec::new();
        for key in LINK_KEYS.into_iter().chain(IP_KEYS) {
            if !random.random_bool(density) {
                continue;
            }
            let ranges = (0..random.random_range(1..=longest_list)).map(|_| {
                let mut value = || loop {
                    if let Some(&value) = Frame::random(random).numbers(key).first() {
                        break value;
                    }
                };
                let (one, other) = (value(), value());
                let is_range = !key.ends_with("mac") && random.random_bool(0.5);
                if is_range { (one.min(other), one.max(other)) } else { (one, one) }
            });
            numbers.push((key, ranges.collect()));
        }
        Self { prefixes, numbers }
    }

    fn text(&self) -> String {
        let prefixes = ["src", "dst"].into_iter().zip(&self.prefixes);
        let prefixes = prefixes.map(|(key, all)| (key, all.iter().map(IpNet::to_string).collect()));
        let numbers = self.numbers.iter().map(|(key, ranges)| {
            let text = |&(low, high): &(u32, u32)| match key.ends_with("mac") {
                true => format!("02:00:5E:10:00:{low:02x}"),
                false => format!("{low}-{high}"),
            };
            (*key, ranges.iter().map(text).collect::<Vec<_>>())
        });
        let keys = prefixes.chain(numbers).filter(|(_, values)| !values.is_empty());
        keys.map(|(key, values)| format!("{key} = {values:?}")).collect::<Vec<_>>().join(", ")
    }

    fn takes(&self, frame: &Frame) -> bool {
        let has_link_key = self.numbers.iter().any(|(key, _)| LINK_KEYS.contains(key));
        let has_address = |side: usize| {
            let is_inside =
                |ip: &Ip| self.prefixes[side].iter().any(|net| net.contains(&ip.addresses[side]));
            self.prefixes[side].is_empty() || frame.ip.as_ref().is_some_and(is_inside)
        };
        let has_number = |(key, ranges): &(&str, Vec<(u32, u32)>)| {
            let is_inside =
                |value: &u32| ranges.iter().any(|(low, high)| (low..=high).contains(&value));
            frame.numbers(key).iter().any(is_inside)
        };
        (has_link_key || frame.ip.is_some())
            && has_address(0)
            && has_address(1)
            && self.numbers.iter().all(has_number)
    }
}

#[test]
fn the_first_match_wins_for_any_mix_of_keys_while_rules_come_and_go() {
    let (mut met, mut missed, mut hidden) = (0, 0, 0);
    // The last has enough rules for a burst's frames to be searched together.
    let sizes =
        [(12, 0.06), (40, 0.15), (200, 0.3)].into_iter().cycle().take(24).chain([(3_000, 0.4)]);
    for (seed, (size, density)) in (0..).zip(sizes) {
        let random = &mut Random::seed_from_u64(seed);
        let (mut classifier, mut rules) = (Classifier::new(), BTreeMap::new());
        for _ in 0..if size > 1_000 { 2 } else { 3 } {
            for _ in 0..size * 2 {
                let number = random.random_range(0..size * 3 / 2);
                if random.random_bool(0.25) {
                    assert_eq!(
                        classifier.remove(number).is_some(),
                        rules.remove(&number).is_some()
                    );
                    continue;
                }
                let rule = Rule::random(random, density);
                classifier.insert(number, rule.text().parse().unwrap(), number);
                rules.insert(number, rule);
            }
            let frames: Vec<_> = (0..300).map(|_| Frame::random(random)).collect();
            let (fields, mut found) =
                (Vec::from_iter(frames.iter().map(Frame::fields)), [None; 300]);
            classifier.find_burst(&fields, &mut found);
            for ((frame, fields), in_burst) in frames.iter().zip(&fields).zip(found) {
                let first =
                    rules.iter().find(|(_, rule)| rule.takes(frame)).map(|(&number, _)| number);
                assert_eq!(
                    (classifier.find(fields), in_burst),
                    (first, first),
                    "seed {seed}: {frame:?}"
                );
                assert_eq!(
                    first.and_then(|first| classifier.hidden_by(first)),
                    None,
                    "seed {seed}"
                );
                *(if first.is_some() { &mut met } else { &mut missed }) += 1;
            }
            hidden += rules.keys().filter_map(|&number| classifier.hidden_by(number)).count();
        }
        rules.keys().for_each(|&number| assert!(classifier.remove(number).is_some()));
        assert_eq!(classifier.find(&Frame::random(random).fields()), None);
    }
    assert!(met > 10_000 && missed > 500 && hidden > 100, "{met}, {missed}, {hidden}");
}

#[test]
fn a_rule_is_hidden_by_one_that_takes_all_that_it_does() {
    let many =
        |start: u32| format!("{:?}", Vec::from_iter((start..start + 40).map(|port| 2 * port)));
    let too_many_to_index = format!("src_port = {}, dst_port = {}", many(0), many(100));
    for (earlier, later, is_hidden) in [
        ("dst = '100.64.0.0/24'", "dst = '100.64.0.5'", true),
        ("dst = '100.64.0.5'", "dst = '100.64.0.0/24'", false),
        ("dst = '100.64.0.0/24'", "dst = ['100.64.0.5', '2001:db8::1']", false),
        ("dst = '100.64.0.0/24'", "src = '100.64.0.5'", false),
        ("", "proto = 'udp', vlan = 7", true),
        ("", "vlan = 7", false),
        ("vlan = 7", "inner_vlan = 7, dscp = 'ef'", true),
        ("inner_vlan = 7", "vlan = 7", false),
        ("dst_port = ['1-9', '10-20']", "dst_port = '8-15'", true),
        ("dst_port = '1-20'", "dst_port = '8-21'", false),
        ("ethertype = 'pppoe-session'", "ethertype = 0x8864, length = 64", true),
        (&too_many_to_index, "src_port = 2, dst_port = [200, 202]", true),
        (&too_many_to_index, "src_port = 3, dst_port = 200", false),
    ] {
        let mut classifier = Classifier::new();
        classifier.insert(2, later.parse().unwrap(), ());
        classifier.insert(1, earlier.parse().unwrap(), ());
        let hiding = [1, 2].map(|number| classifier.hidden_by(number));
        assert_eq!(hiding, [None, is_hidden.then_some(1)], "{earlier}; {later}");
    }
}

#[test]
fn a_mac_address_is_read_as_vendors_write_it() {
    let frame = Frame { macs: [1, 2], tags: Vec::new(), ip: None, length: 60 }.fields();
    let read = |mac: &str| format!("src_mac = '{mac}'").parse::<qos_scenario::Matcher>();
    for mac in ["02:00:5e:10:00:02", "02-00-5E-10-00-02", "0200.5e10.0002"] {
        assert!(read(mac).unwrap().matches(&frame), "{mac}");
    }
    for mac in ["02:00:5e:10:00", "2:0:5e:10:0:2", "+2:00:5e:10:00:02", "02:00:5e:10:00:0g"] {
        assert!(read(mac).unwrap_err().to_string().contains("is not a MAC address"), "{mac}");
    }
}
