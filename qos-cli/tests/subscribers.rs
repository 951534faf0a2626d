//! Lists of subscribers, classes' own matches, and the warnings about both.

mod common;

use common::captures::{ethernet, pcap};
use common::{Folder, Run, run};
use etherparse::PacketBuilder;

const TREE: &str = "[[port]]\nname = 'link'\nrate = '100Mbit'\nscheduler = 'tree'\n";
const LIST: &str = "[[subscribers]]\nfile = 'list.csv'\n";

/// 114 bytes, from 192.0.2.1 to that host of 100.64.0.0/24.
fn frame_to(host: u8, port: u16) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4([192, 0, 2, 1], [100, 64, 0, host], 64).udp(5, port);
    builder.write(&mut packet, &[7; 72]).unwrap();
    ethernet(&[8, 0], &packet)
}

fn folder_with(scenario: &str, list: impl AsRef<[u8]>) -> Folder {
    let frames = [9, 9, 17, 18, 19, 99].map(|host| frame_to(host, 5));
    let folder = Folder::new(format!("{TREE}{scenario}"), pcap(frames));
    std::fs::write(folder.0.path().join("list.csv"), list).unwrap();
    folder
}

fn packets(run: &Run, flows: &[&str]) -> Vec<u64> {
    flows.iter().map(|flow| run.number(flow, "packets")).collect()
}

#[test]
fn each_row_is_a_class_with_a_match_and_flows_are_tried_first() {
    let scenario = format!(
        "{LIST}parent = 'tower'\nrate = '1Mbit'\n\
         [[class]]\nname = 'tower'\nrate = '50Mbit'\nmatch = {{ dst = '100.64.0.0/24' }}\n\
         [[flow]]\nname = 'call'\nclass = 'b'\nrate = '1Mbit'\nburst = 500\nmatch = {{ dst = '100.64.0.19' }}\n"
    );
    let list =
        "name,dst,rate,ceil\na,2001:db8::/56 100.64.0.8/29,,2Mbit\nb,100.64.0.16/29,5Mbit,\n";
    let folder = folder_with(&scenario, list);
    let run = folder.qos("run s.toml in --json");
    assert_eq!((run.status, run.stderr.as_str()), (0, ""));
    assert_eq!(packets(&run, &["a", "b", "call", "tower"]), [2, 2, 1, 1]);
    let classes = run.json()["ports"][0]["classes"].clone();
    let sent = classes
        .as_array()
        .unwrap()
        .iter()
        .map(|class| format!("{} {}", class["name"], class["sent_bytes"]));
    assert_eq!(sent.collect::<Vec<_>>(), ["\"tower\" 684", "\"a\" 228", "\"b\" 342"]);

    // The list is beside the scenario, wherever the command runs, and is not written over.
    let mut elsewhere = std::process::Command::new(env!("CARGO_BIN_EXE_qos"));
    assert!(
        elsewhere
            .arg("check")
            .arg(folder.0.path().join("s.toml"))
            .output()
            .unwrap()
            .status
            .success()
    );
    folder.qos("run s.toml in --log list.csv").assert_unusable(&["already uses this file"]);
}

#[test]
fn a_list_is_read_as_spreadsheets_save_it() {
    let plain = "name,dst,rate\nflat é,100.64.0.8/29,1.5Mbit\nb,100.64.0.16/29,2Mbit\n";
    let utf16 = [0xfeff].into_iter().chain(plain.encode_utf16()).flat_map(u16::to_le_bytes);
    let as_typed = "sep=;\r\nSubscribers, March\r\n\r\n Name ; DST ;Rate;\r\nflat é; \"100.64.0.8/29\" ;1,5 Mbit/s;\r\n;;;\r\n# moved\r\nname;dst;rate\r\nb;100.64.0.16/29;2Mbit";
    let windows_1252: Vec<_> = plain.chars().map(|letter| letter as u8).collect();
    for list in
        [plain.into(), utf16.collect(), as_typed.into(), plain.replace(',', "\t").into_bytes()]
    {
        let run = folder_with(LIST, &list).qos("run s.toml in --json");
        assert_eq!((packets(&run, &["flat é", "b"]), run.stderr.as_str()), (vec![2, 3], ""));
    }
    let run = folder_with(LIST, windows_1252).qos("run s.toml in --json");
    assert_eq!(packets(&run, &["flat é", "b"]), [2, 3]);
    assert!(run.stderr.starts_with("warning: list.csv: it is not Unicode"), "{}", run.stderr);
}

#[test]
fn errors_name_their_rows_and_columns_several_at_once() {
    let list = "name,parent,dst,rate\na,,100.64.0.300,1Mbit\n\nb,,,10\nc,nowhere,,1Mbit\n,,,1Mbit\na,,,1Mbit\nd,,1.2.3.4,1Mbit,5\ne,,,\n";
    folder_with(LIST, list).qos("check s.toml").assert_unusable(&[
        "error: list.csv: row 2, column `dst`: \"100.64.0.300\" is not an address",
        "error: list.csv: row 4, column `rate`: \"10\" needs a unit",
        "error: list.csv: row 5, column `parent`: class `c`: unknown class `nowhere`",
        "error: list.csv: row 6, column `name`: it needs a value",
        "error: list.csv: row 7, column `name`: there is already a class `a`",
        "error: list.csv: row 8: it has more cells than the header",
        "error: list.csv: row 9, column `rate`: it needs a value",
    ]);
    // Only the port finds these.
    folder_with(LIST, "name,rate,ceil\na,2Mbit,1Mbit\nb,99Mbit,\nc,2Mbit,\n")
        .qos("check s.toml")
        .assert_unusable(&[
            "row 2, column `ceil`: port `link`: class `a`: `ceil` (1 Mbit/s) is below",
            "row 4, column `rate`: port `link`: class `c`: with it the children of the port",
        ]);
    let many =
        folder_with(LIST, format!("name,rate\n{}", "a,1\n".repeat(5_000))).qos("check s.toml");
    assert_eq!(many.stderr.lines().count(), 21, "{}", many.stderr);
    for (list, problem) in [
        ("name,rate,ciel\n", "row 1: column 3, `ciel`, is no key; name it `ceil`"),
        ("name,dst,Rate (Mbit)\n", "name it `rate`"),
        ("name,rate,rate\n", "two columns are named `rate`"),
        ("a,1Mbit\n", "there is no header"),
        ("name,rate\n\"a,1Mbit\nb,1Mbit\n", "row 2: a quote is left open"),
    ] {
        folder_with(LIST, list).qos("check s.toml").assert_unusable(&[problem]);
    }
    folder_with(&LIST.replace("list", "gone"), "")
        .qos("check s.toml")
        .assert_unusable(&["line 6", "gone.csv"]);
    let extra = folder_with(LIST, "name,plan,rate\na,gold,1Mbit\n").qos("check s.toml");
    assert!(extra.status == 0 && extra.stderr.contains("`plan`, is no key, and is left out"));
}

#[test]
fn a_class_with_a_match_shares_its_name_only_with_its_own_best_effort() {
    let class = "[[class]]\nname = 'a'\nrate = '1Mbit'\nmatch = { dst = '100.64.0.9' }\n[[flow]]\nname = 'a'\n";
    folder_with(class, "")
        .qos("check s.toml")
        .assert_unusable(&["line 6", "another flow has that name"]);
    let own =
        format!("{class}class = 'a'\nbest_effort = true\nmatch = {{ dst = '100.64.0.99' }}\n");
    assert_eq!(packets(&folder_with(&own, "").qos("run s.toml in --json"), &["a"]), [3]);
}

#[test]
fn a_hidden_match_is_warned_of_until_it_goes_first() {
    let flows = "[[flow]]\nname = 'net'\nmatch = { dst = '100.64.0.0/24' }\n[[flow]]\nname = 'host'\nmatch = { dst = '100.64.0.9' }\n";
    let hidden = folder_with(flows, "").qos("check s.toml");
    assert!(
        hidden
            .stderr
            .contains("warning: flow `host` never gets a packet by its match: that of flow `net`")
    );
    let first = folder_with(&format!("{flows}first = true\n"), "").qos("run s.toml in --json");
    assert_eq!((packets(&first, &["net", "host"]), first.stderr.as_str()), (vec![4, 2], ""));
}

#[test]
fn a_scheduler_that_can_starve_a_class_is_warned_of() {
    for (scheduler, ceil_of_high, is_starved) in [
        ("sp", "9Mbit", true),
        ("sp", "4Mbit", false),
        ("htb", "9Mbit", false),
        ("fcfs", "9Mbit", true),
        ("fcfs", "4Mbit", false),
    ] {
        let scenario = format!(
            "[[class]]\nname = 'top'\nrate = '10Mbit'\nscheduler = '{scheduler}'\n{LIST}parent = 'top'\n"
        );
        let list = format!("name,rate,ceil,priority\nhigh,2Mbit,{ceil_of_high},0\nlow,6Mbit,,1\n");
        let warnings = folder_with(&scenario, list).qos("check s.toml").stderr;
        assert_eq!(
            warnings.contains("class `low` can be starved"),
            is_starved,
            "{scheduler}: {warnings}"
        );
        let has_unused_priority = scheduler == "fcfs";
        assert_eq!(
            warnings.lines().count(),
            usize::from(is_starved) + usize::from(has_unused_priority)
        );
    }
}

#[test]
fn frames_that_are_not_ip_meet_link_layer_keys() {
    // An LCP echo request in a PPPoE session, behind tags for VLANs 100 and 7.
    let echo = ethernet(
        &[0x88, 0xa8, 0xa0, 100, 0x81, 0, 0, 7, 0x88, 0x64],
        &[0x11, 0, 0, 1, 0, 10, 0xc0, 0x21, 9, 1, 0, 8, 0, 0, 0, 0],
    );
    for (keys, is_met) in [
        ("vlan = 7", true),
        ("outer_vlan = 100, inner_vlan = 7, pcp = 5", true),
        ("outer_vlan = 7", false),
        ("ethertype = 'pppoe-session', length = '0-64'", true),
        ("vlan = 7, dscp = 0", false),
        ("", false),
    ] {
        let scenario = format!("{TREE}[[flow]]\nname = 'own'\nmatch = {{ {keys} }}\n");
        assert_eq!(
            run(scenario, pcap([echo.clone()])).0.number("own", "packets"),
            u64::from(is_met),
            "{keys}"
        );
    }
}

#[test]
fn a_split_by_address_makes_a_flow_for_each_host() {
    let capture = pcap([(1, 5), (1, 6), (2, 5)].map(|(host, port)| frame_to(host, port)));
    let split = |by: &str| {
        run(
            format!(
                "{TREE}[[flow]]\nname = 'host'\nrate = '1Mbit'\nmatch = {{ split = '{by}' }}\n"
            ),
            &capture,
        )
        .0
    };
    assert_eq!(packets(&split("dst"), &["host 100.64.0.1", "host 100.64.0.2"]), [2, 1]);
    assert_eq!(packets(&split("src"), &["host 192.0.2.1"]), [3]);
}

#[test]
fn a_class_that_splits_by_address_shares_by_host_and_not_by_connection() {
    let class = "[[class]]\nname = 'home'\nrate = '200kbit'\nceil = '200kbit'\nbuffer = '10kB'\nbest_effort = 'fq-codel'\nmatch = { split = 'dst' }\n";
    let frames =
        (0..4_000).map(|at| if at % 2 == 0 { frame_to(1, 5) } else { frame_to(2, at % 16) });
    let (run, _) = run(format!("{TREE}{class}"), pcap(frames));
    let [one, eight] = ["home 100.64.0.1", "home 100.64.0.2"].map(|host| run.number(host, "sent"));
    assert!(one > 400 && one.abs_diff(eight) < 40, "{one} and {eight}");
}
