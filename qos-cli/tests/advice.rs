//! What the command says to someone who writes another tool's words, or a key that does nothing.

mod common;

use common::captures::*;
use common::wrappings::in_ipv4;
use common::{Folder, PORT, Run, run};

fn check(scenario: &str) -> Run {
    Folder::new(scenario, "").qos("check s.toml")
}

fn flow(keys: &str) -> String {
    format!("[[flow]]\nname = 'f'\nrate = '1Mbit'\nburst = 2000\n{keys}\n")
}

#[test]
fn the_usual_names_are_the_registries_numbers() {
    for (keys, dscp, proto) in [
        ("dscp = 'be'", 0, 17),
        ("dscp = 'default'", 0, 17),
        ("dscp = 'VOICE-ADMIT'", 44, 17),
        ("proto = 'icmp6'", 0, 58),
        ("proto = 'ipv6-icmp'", 0, 58),
    ] {
        let frame = |dscp: u8, proto| {
            let mut packet = in_ipv4(proto, &[0; 8]);
            packet[1] = dscp << 2;
            ethernet(&[8, 0], &packet)
        };
        let (_, folder) = run(
            PORT.to_owned() + &flow(&format!("match = {{ {keys} }}")),
            pcap([frame(dscp, proto), frame(1, 1)]),
        );
        let flows: Vec<_> = folder.log().into_iter().map(|row| row["flow"].clone()).collect();
        assert_eq!(flows, ["f", "best-effort"], "{keys}");
    }
    let misspelt = check(&(PORT.to_owned() + &flow("match = { dscp = 'ee' }")));
    misspelt.assert_unusable(&["one of: be,", "cs7"]);
}

#[test]
fn a_word_of_tc_is_answered_with_ours() {
    for (text, advice) in [
        ("scheduler = 'prio'".into(), "scheduler = \"sp\""),
        ("discipline = 'tbf'".into(), "regulator = \"token-bucket\""),
        ("scheduler = 'sfq'".into(), "best_effort = \"fq-codel\""),
        ("best_effort = 'cake'".into(), "`framing`"),
        ("mpu = 64".into(), "`min_frame`"),
        (flow("weight = 2"), "`rate` is the weight"),
        (flow("prio = 2"), "write `priority`"),
        (flow("ceil = '2Mbit'"), "[[class]]"),
        (flow("match = { dport = 80 }"), "`dst_port`"),
    ] {
        check(&format!("{PORT}{text}")).assert_unusable(&["line ", advice]);
    }
}

#[test]
fn a_key_with_no_effect_is_warned_of_unless_disciplines_are_compared() {
    let class = |keys| format!("[[class]]\nname = 'c'\nrate = '2Mbit'\n{keys}\n");
    for (discipline, rest, warning) in [
        ("fcfs", flow("priority = 1"), "flow `f`: `priority` has no effect under `fcfs`"),
        ("wfq", flow("quantum = 100"), "`quantum` has no effect under `wfq`"),
        ("token-bucket+sp", flow("group = 'g'"), "`group` has no effect"),
        ("tree", class("priority = 1"), "class `c`: `priority` has no effect under `tree`"),
        (
            "htb",
            class("") + &flow("class = 'c'\npriority = 1"),
            "`priority` has no effect under `wf2q+`",
        ),
        ("rcsp", flow("priority = 1"), ""),
        ("drr", flow("quantum = 2000"), ""),
        ("ats+sp", flow("group = 'g'"), ""),
        ("htb", class("priority = 1"), ""),
        ("tree", class("scheduler = 'sp'") + &flow("class = 'c'\npriority = 1"), ""),
    ] {
        let told = check(&format!("{PORT}discipline = '{discipline}'\n{rest}")).stderr;
        assert!(
            told.contains(warning) && told.is_empty() == warning.is_empty(),
            "{discipline}: {told}"
        );
    }
    let folder = Folder::new(PORT.to_owned() + &flow("priority = 1"), "time,flow,bytes\n0,f,99");
    assert_eq!(folder.qos("run s.toml in --compare fcfs,sp").stderr, "");
    assert!(folder.qos("run s.toml in").stderr.contains("no effect"));
}
