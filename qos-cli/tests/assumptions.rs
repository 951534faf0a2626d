//! Scenarios that go against what a promise assumes, and some that only seem to.

mod common;

use common::{Folder, PORT};

const CALL: &str = "[[flow]]\nname = \"call\"\nrate = \"1Mbit\"\nburst = 1000\nmax_packet = 1000\nmin_packet = 1000\n";
const GREEDY: &str = "source = \"greedy\"\n";

fn ports(keys: &[&str]) -> String {
    let port = |(at, keys)| format!("{}{keys}\n", PORT.replace("link", &format!("p{at}")));
    keys.iter().enumerate().map(port).collect()
}

/// What `check` and `run` both warn of.
fn warnings(scenario: &str) -> String {
    let folder = Folder::new(format!("duration = \"300ms\"\n{scenario}"), "");
    let [check, run] = ["check s.toml", "run s.toml"].map(|command| folder.qos(command));
    assert!(check.status == 0 && run.status < 2, "{}", check.stderr);
    assert_eq!(check.stderr, run.stderr);
    check.stderr
}

#[test]
fn a_hop_delay_that_is_not_promised() {
    let asking = format!("{CALL}{GREEDY}hop_delay = \"9ms\"\n");
    let twice = asking.clone() + &asking.replace("call", "other");
    let text = warnings(&(ports(&["scheduler = \"sp\""]) + &twice));
    assert!(text.contains("`call` and 1 more") && text.contains("`hop_delay`"), "{text}");
    for keys in ["discipline = \"token-bucket+sp\"", "scheduler = \"edd\"\nadmission = \"none\""] {
        assert_eq!(warnings(&(ports(&[keys]) + &asking)), "");
    }
}

#[test]
fn clocks_that_differ_by_more_than_a_discipline_allows() {
    for (discipline, clocks, is_amiss) in [
        ("dj+fcfs", ["", "offset = \"-5ms\""], true),
        ("dj+fcfs", ["drift = 50", ""], true),
        ("dj+fcfs", ["offset = \"2ms\""; 2], false),
        ("dj-ahead+fcfs", ["", "offset = \"-5ms\""], false),
        ("start-time(skew=1ms)", ["offset = \"0.6ms\"", "offset = \"-0.6ms\""], true),
        ("start-time(skew=1ms)", ["", "offset = \"0.9ms\", drift = 300"], false),
        ("start-time(clock=local)", ["", "offset = \"5ms\""], false),
    ] {
        let keys =
            clocks.map(|clock| format!("discipline = \"{discipline}\"\nclock = {{ {clock} }}"));
        let text = warnings(&(ports(&[&keys[0], &keys[1]]) + CALL + GREEDY));
        assert_eq!(text.contains("clocks differ at ports `p0` and `p1`"), is_amiss, "{keys:?}");
    }
}

#[test]
fn messages_that_are_later_than_transit() {
    let port = "discipline = \"cjvc\"\nadmission = \"dps-estimate\"";
    for (late_by, hops, is_amiss) in [(300, 2, true), (200, 2, false), (200, 3, true)] {
        let control = format!("control = {{ late = 0.001, late_by = \"{late_by}ms\" }}\n");
        let text = warnings(&(control + &ports(&vec![port; hops]) + CALL + GREEDY));
        assert_eq!(text.contains("`transit`"), is_amiss, "{text}");
    }
}

#[test]
fn a_source_that_is_not_binomial() {
    let port = ports(&["discipline = \"rj+sp\"\nadmission = \"statistical\"\nmax_packet = 100"]);
    let flow = "[[flow]]\nname = \"f\"\nxmin = \"1ms\"\nxave = \"3ms\"\ninterval = \"120ms\"\nhop_delay = \"30ms\"\n";
    for (source, is_amiss) in [
        ("kind = \"on-off\", rate = \"200kbit\", peak = \"800kbit\", on = \"40ms\"", true),
        ("kind = \"greedy\"", true),
        ("kind = \"poisson\", rate = \"200kbit\"", false),
    ] {
        let text = warnings(&format!("{port}{flow}source = {{ {source}, shape = true }}"));
        assert_eq!(text.contains("binomial"), is_amiss, "{source}");
        let port = port.replace("statistical", "statistical(model=regulated)");
        let text = warnings(&format!("{port}{flow}source = {{ {source}, shape = true }}"));
        assert_eq!(text.contains("random phases"), source.contains("greedy"), "{source}: {text}");
    }
}

/// The flood's backlog takes seconds to drain, and the call has long stopped refreshing.
#[test]
fn a_sum_is_not_too_low_for_a_flow_that_has_ended() {
    let port = "scheduler = \"wfq\"\nbuffer = \"8MB\"\nadmission = { kind = \"shadow\", period = \"2s\", max_age = \"100ms\", transit = \"500ms\" }";
    let flood = "[[flow]]\nname = \"flood\"\nbest_effort = true\nsource = { kind = \"constant\", rate = \"32Mbit\" }";
    let scenario = format!("duration = \"3s\"\n{}{CALL}{GREEDY}{flood}", ports(&[port]));
    let report = Folder::new(scenario, "").qos("run s.toml --json").json();
    assert_eq!(report["ports"][0]["estimate"]["times_too_low"], 0);
    assert_eq!(report["ports"][0]["estimate"]["peak_reserved_bps"], 1_000_000);
}

/// The compact label rounds whatever a port's packets carry. A rival fills the last port.
#[test]
fn a_flow_s_own_regulator_keeps_its_promise_under_any_label() {
    let rival = "[[flow]]\nname = \"rival\"\npath = [\"p2\"]\nrate = \"6.7Mbit\"\nburst = 50000\nregulator = \"none\"\n";
    for discipline in ["cjvc", "cjvc(label=option)", "stamp-vc"] {
        for regulator in ["cjvc(label=sideband)", "cjvc(unit=7us)", "c-score", "jitter-vc"] {
            let path = ports(&[&*format!("discipline = \"{discipline}\""); 3]);
            let call =
                format!("{}{GREEDY}regulator = \"{regulator}\"\n", CALL.replace("1M", "960k"));
            let scenario = format!("duration = \"200ms\"\n{path}{call}{rival}{GREEDY}");
            let report = Folder::new(scenario, "").qos("run s.toml --json").json();
            assert_eq!(report["flows"][0]["promise_kept"], true, "{discipline}, {regulator}");
            assert_eq!(report["flows"][0]["min_packet_bytes"], 1_000);
        }
    }
}
