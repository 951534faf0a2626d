//! CJVC in `qos run`, and `qos decode`.

mod common;

use common::captures::*;
use common::*;
use etherparse::{Ipv4Header, Ipv4HeaderSlice};
use serde_json::Value;

fn domain(label: &str) -> String {
    let port = |name| {
        format!(
            "[[port]]\nname = \"{name}\"\nrate = \"8Mbit\"\ndiscipline = {{ kind = \"cjvc\", label = \"{label}\" }}\n"
        )
    };
    ["a", "b", "c"].map(port).concat()
        + "[[flow]]\nname = \"f\"\nrate = \"100kbit\"\nburst = 1500\nmatch = { proto = \"udp\" }\n"
}

fn edited(edit: impl Fn(&mut Ipv4Header)) -> Vec<u8> {
    let packet = udp4(1, 2);
    let (mut header, payload) = Ipv4Header::from_slice(&packet).unwrap();
    edit(&mut header);
    header.header_checksum = header.calc_header_checksum();
    ethernet(&[8, 0], &[&header.to_bytes()[..], payload].concat())
}

fn frames(folder: &Folder, name: &str) -> Vec<Vec<u8>> {
    frames_of(&folder.read(name)).into_iter().map(|(_, frame)| frame).collect()
}

fn labels(folder: &Folder, arguments: &str) -> Vec<Value> {
    folder
        .qos(&format!("decode --json {arguments}"))
        .stdout
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn packets_have_labels_inside_the_domain_and_leave_as_they_came() {
    let input = [
        edited(|_| ()),
        edited(|header| header.more_fragments = true),
        ethernet(&[0x86, 0xdd], &udp6(2)),
    ];
    for (label, labelled) in [("compact", 1), ("option", 2), ("sideband", 0)] {
        let folder = Folder::new(domain(label), pcap(input.clone()));
        let run = folder.qos("run s.toml in --write a=a --write b=b --write c=c");
        assert_eq!(
            (run.status, run.stderr.contains("as best effort")),
            (0, label != "sideband"),
            "{}",
            run.stderr
        );
        for port in ["a", "b"] {
            assert_eq!(
                labels(&folder, port).iter().filter(|found| found["label"] == label).count(),
                labelled
            );
            for frame in frames(&folder, port).iter().filter(|frame| frame[12] == 8) {
                let header = Ipv4HeaderSlice::from_slice(&frame[14..]).unwrap().to_header();
                assert_eq!(header.header_checksum, header.calc_header_checksum());
            }
        }
        let left = frames(&folder, "c");
        assert!(left.len() == 3 && input.iter().all(|frame| left.contains(frame)), "{label}");
        assert_eq!(folder.qos("decode c").stdout, "0 of 3 packets have a label.\n");
    }
}

#[test]
fn a_label_from_outside_is_wiped() {
    let forged = edited(|header| {
        (header.dscp, header.protocol) = (0b110011.try_into().unwrap(), 253.into())
    });
    let folder = Folder::new(domain("compact"), pcap([forged]));
    folder.qos("run s.toml in --write a=a");
    assert_eq!((labels(&folder, "in").len(), labels(&folder, "a").len()), (1, 0));
}

/// Code 110, F1 3, F2 5 and F3 (8 + 6) × 2¹.
#[test]
fn decode_gives_the_fields_and_what_they_stand_for() {
    let frame = edited(|header| {
        (header.dscp, header.fragment_offset) =
            (0b110011.try_into().unwrap(), 0b1101010001110.try_into().unwrap())
    });
    let folder = Folder::new("", pcap([frame]));
    let found = &labels(&folder, "in --unit 1ms --guard 2ms")[0];
    assert_eq!(found["fields"], serde_json::json!({"code": 6, "f1": 3, "f2": 5, "f3": 28}));
    assert_eq!(
        ["service_ns", "slack_ns", "ahead_ns"].map(|key| found[key].as_u64().unwrap() / 1_000_000),
        [12, 16, 10]
    );
    assert!(labels(&folder, "in")[0]["ahead_ns"].is_null());
    folder.qos("decode in --unit 0s").assert_unusable(&["--unit"]);
    Folder::new("", "time,flow,bytes\n").qos("decode in").assert_unusable(&["not a pcap"]);
}

const EXAMPLE: &str = include_str!("../../examples/stateless-core.toml");

#[test]
fn a_rate_is_free_again_when_its_stamps_stop_or_it_is_torn_down() {
    let soon = EXAMPLE
        .replace("\"9s\"", "\"4.5s\"")
        .replace("loss = 0.1", "loss = 0")
        .replace("repeat = 0.1", "repeat = 0");
    let with =
        |option: &str, text: &str| text.replace("window =", &format!("{option} = true, window ="));
    for (scenario, fits) in [
        (EXAMPLE.into(), true),
        (with("per_path", EXAMPLE), true),
        (with("tear_down", &soon), true),
        (soon, false),
    ] {
        let folder = Folder::new(&scenario, "");
        let run = folder.qos("run s.toml --json --write core=core");
        assert_eq!(
            (run.status, run.flow("second film")["delay_bound_ns"].is_u64()),
            (i32::from(!fits), fits),
            "{scenario}"
        );
        let estimate = &run.json()["ports"][1]["estimate"];
        assert!(
            estimate["times_too_low"] == 0
                && estimate["peak_reserved_bps"].as_u64() > Some(4_000_000)
        );
        assert!(labels(&folder, "core").iter().any(|found| found["kind"] == "dummy"));
    }
}

#[test]
fn signalling_that_cannot_work_says_why() {
    let run = |from, to| Folder::new(EXAMPLE.replacen(from, to, 1), "").qos("run s.toml");
    assert!(run("loss = 0.1", "loss = 1").stdout.contains("none of its requests was answered"));
    assert!(run("xmin = \"20ms\"", "xmin = \"200ms\"").stdout.contains("raise `transit`"));
    assert!(run("\"cjvc\"", "\"cjvc(label=option)\"").stdout.contains("one CJVC domain"));
    run("loss = 0.1", "loss = 2").assert_unusable(&["line 4", "0 to 1"]);
    run("\"2s\"", "\"3s\"").assert_unusable(&["`ingress` and `core`"]);
    run("\"2s\"", "\"0.1s\"").assert_unusable(&["`window`"]);
    run("\"cjvc\"", "\"wfq\"").assert_unusable(&["dps-estimate", "cjvc"]);
}

/// Each of the 39 links adds one copy of the request.
#[test]
fn repeats_do_not_multiply_along_a_path() {
    let port = |number| {
        format!(
            "[[port]]\nname = \"p{number}\"\nrate = \"1Gbit\"\ndiscipline = \"cjvc(label=sideband)\"\nadmission = \"dps-estimate\"\n"
        )
    };
    let flow = "[[flow]]\nname = \"f\"\nrate = \"10Mbit\"\nburst = 1500\nsource = \"greedy\"\n";
    let scenario = format!(
        "duration = \"10ms\"\ncontrol = {{ repeat = 1 }}\n{}{flow}",
        (0..40).map(port).collect::<String>()
    );
    let run = Folder::new(scenario, "").qos("run s.toml --json");
    assert_eq!(run.json()["ports"][39]["estimate"]["peak_bound_bps"], 400_000_000);
}
