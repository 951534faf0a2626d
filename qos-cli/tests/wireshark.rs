//! What we read and write, against tshark. `.ci/run` installs that, and runs these with `--ignored`.

mod common;

use std::process::Command;

use common::captures::*;
use common::wrappings::*;
use common::{Folder, PORT, run};

/// These fields of each packet in a file.
fn tshark(folder: &Folder, options: &str, fields: &str) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-T", "fields"]).args(options.split(' '));
    let result = folder.execute(command.args(fields.split(' ').flat_map(|field| ["-e", field])));
    assert_eq!(result.status, 0, "{}", result.stderr);
    result.stdout.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

#[test]
#[ignore = "needs tshark"]
fn it_finds_the_same_packet_in_each_link_type_before_and_after() {
    let scenario =
        format!("{PORT}[[flow]]\nname = 'f'\nbest_effort = true\nmatch = {{ split = '5-tuple' }}");
    for (link, record, _) in link_layers(&udp4(5, 6000)) {
        // NFLOG's attributes are in the file's byte order.
        let order = if link == 239 && record[4] == 0 { BIG } else { LITTLE };
        let folder = Folder::new(&scenario, order.pcap(link, 1, 999, &[(0, record)]));
        folder.qos("run s.toml in --log log.csv --write link=out");
        for file in ["-r in", "-r out"] {
            let [src, from, dst, to] =
                &tshark(&folder, file, "ip.src udp.srcport ip.dst udp.dstport")[0][..]
            else {
                panic!()
            };
            assert_eq!(
                folder.log()[0]["flow"],
                format!("f udp {src}:{from} > {dst}:{to}"),
                "{link} {file}"
            );
        }
    }
}

#[test]
#[ignore = "needs tshark"]
fn it_finds_every_length_and_checksum_of_a_tunnel_s_segments_right() {
    let frames = tunnels(&tcp_with(3_000)).into_iter().map(|(_, frame)| (0, with_fcs(&frame)));
    let folder = Folder::new(
        PORT,
        LITTLE.pcap(0x2400_0000 | ETHERNET, 1, 9_999, &frames.collect::<Vec<_>>()),
    );
    folder.qos("run s.toml in --write link=out");
    let checks =
        ["ip", "udp", "tcp"].map(|layer| format!("-o {layer}.check_checksum:TRUE")).join(" ");
    let options = format!(
        "-r out --disable-protocol discard {checks} -o eth.check_fcs:TRUE -o tcp.analyze_sequence_numbers:FALSE -o tcp.desegment_tcp_streams:FALSE"
    );
    let fields = "tcp.len _ws.expert.severity tcp.checksum.status eth.fcs.status ip.checksum.status udp.checksum.status gre.checksum.status";
    let rows = tshark(&folder, &options, fields);
    assert_eq!(rows.iter().map(|row| row[0].parse::<usize>().unwrap()).sum::<usize>(), 10 * 3_000);
    for row in rows {
        const WARNING: u32 = 0x60_0000;
        assert!(
            row[1].split(',').all(|severity| severity.parse().unwrap_or(0) < WARNING),
            "{row:?}"
        );
        let is_good = |all: &String| all.split(',').all(|status| ["1", ""].contains(&status));
        assert!(row[2] == "1" && row[3].contains('1') && row[4..].iter().all(is_good), "{row:?}");
    }
}

#[test]
#[ignore = "needs tshark"]
fn its_fields_as_a_trace_give_the_same_flows_as_the_capture() {
    let plain =
        [ethernet_udp(7), ethernet(&[0x86, 0xdd], &udp6(9)), ethernet(&[8, 0], &tcp_with(9))];
    let tunnelled = tunnels(&tcp_with(9)).into_iter().take(9).map(|(_, frame)| frame);
    for inner in [false, true] {
        let scenario = format!(
            "{PORT}[[flow]]\nname = 'f'\nbest_effort = true\nmatch = {{ inner = {inner}, split = '5-tuple' }}"
        );
        let (_, folder) = run(
            &scenario,
            pcap(plain.clone().into_iter().chain(tunnelled.clone().take(if inner {
                9
            } else {
                8
            }))),
        );
        let fields = "frame.time_relative frame.len ip.src ip.dst ip.proto ipv6.src ipv6.dst udp.srcport udp.dstport tcp.srcport tcp.dstport";
        let rows: Vec<_> =
            tshark(&folder, "-r in -E header=y", fields).iter().map(|row| row.join("\t")).collect();
        assert_eq!(run(&scenario, rows.join("\n")).1.log(), folder.log());
    }
}

#[test]
#[ignore = "needs tshark"]
fn the_dissector_shows_what_decode_does() {
    for (label, fields) in [
        ("compact", ["code", "f1", "f2", "f3"]),
        ("option", ["service", "slack", "ahead", "entitled"]),
    ] {
        let port = |name| {
            format!(
                "[[port]]\nname = '{name}'\nrate = '8Mbit'\ndiscipline = 'cjvc(label={label})'\n"
            )
        };
        let scenario = ["a", "b"].map(port).concat()
            + "[[flow]]\nname = 'f'\nrate = '500kbit'\nburst = 9000\nmatch = {}";
        let ipv6_in_ipv4 = ethernet(&[8, 0], &in_ipv4(41, &udp6(9)));
        let others = [ethernet_udp(7), ethernet(&[0x86, 0xdd], &udp6(9)), ipv6_in_ipv4];
        let folder = Folder::new(
            scenario,
            pcap(tunnels(&udp4(5, 6)).into_iter().map(|(_, frame)| frame).chain(others)),
        );
        folder.qos("run s.toml in --write a=out");
        std::fs::write(folder.0.path().join("dps.lua"), include_str!("../../qos-dps/dps.lua"))
            .unwrap();
        let names = format!("frame.number dps.{}", fields.join(" dps."));
        let mut shown =
            tshark(&folder, "-r out -o ip.defragment:FALSE -X lua_script:dps.lua", &names);
        shown.retain(|row| !row[1].is_empty());
        let decoded = folder.qos("decode --json out").stdout;
        let row_of = |line| {
            let own: serde_json::Value = serde_json::from_str(line).unwrap();
            let keys = |field| {
                [&own["fields"][field], &own[format!("{field}_ns")], &own[format!("{field}_bytes")]]
            };
            let values = fields
                .map(|field| keys(field).iter().find_map(|value| value.as_u64()).unwrap_or(0));
            [own["packet"].as_u64().unwrap()]
                .iter()
                .chain(&values)
                .map(u64::to_string)
                .collect::<Vec<_>>()
        };
        assert!(shown.len() >= 11, "{shown:?}");
        assert_eq!(shown, decoded.lines().map(row_of).collect::<Vec<_>>(), "{label}");
    }
}
