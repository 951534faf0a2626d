//! Traces and scenarios as people save them, and the errors for those that cannot be used.

mod common;

use common::{Folder, PORT, run};

const SCENARIO: &str = "[[port]]\nname = \"link\"\nrate = \"8Mbit\"\nscheduler = \"sp\"\npropagation = \"5µs\"\n[[flow]]\nname = \"vidéo\"\n";
const TRACE: &str = "time,flow,bytes\n0.000125,vidéo,1400\n1.5,best-effort,64\n";
const LOG: &str = "packet,flow,bytes,port,arrival_ns,eligible_ns,deadline_ns,departure_ns,outcome\n\
                   0,vidéo,1400,link,125000,125000,,1525000,sent\n\
                   1,best-effort,64,link,1500000000,1500000000,,1500064000,sent\n";

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    vec![
        text.into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.chars().map(|letter| letter as u8).collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
    ]
}

#[track_caller]
fn assert_same_result(scenario: &[u8], trace: &[u8]) {
    let (result, folder) = run(scenario, trace);
    let is_code_page = |file: &&[u8]| !file.contains(&0) && std::str::from_utf8(file).is_err();
    let warnings = [scenario, trace].into_iter().filter(is_code_page).count();
    let told = (result.stderr.lines().count(), result.stderr.matches("is not Unicode").count());
    assert_eq!(told, (warnings, warnings), "{}", String::from_utf8_lossy(trace));
    assert_eq!(String::from_utf8(folder.read("log.csv")).unwrap(), LOG);
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for (scenario, trace) in encodings(SCENARIO).iter().zip(encodings(TRACE)) {
        assert_same_result(scenario, &trace);
    }
    let shouted = "[[PORT]]\nName\u{a0}= \"link\"\nRATE = \"8 MBIT/S\"\nScheduler = { Kind = \"SP\" }\n[[Flow]]\nNAME = \"vidéo\"\npath = \"LINK\"";
    assert_same_result(shouted.as_bytes(), TRACE.as_bytes());
}

#[test]
fn spreadsheet_layouts_change_nothing() {
    for trace in [
        "time\tflow\tbytes\n0.000125\tvidéo\t1400\n1.5\tbest-effort\t64\n",
        "sep=;\ntime;flow;bytes\n0,000125;vidéo;1.400\n1,500;best-effort;64,0\n;;\n",
        "Lab run, \"day 2\n\nTIME , Flow,Bytes ,\n1.25E-04, VIDE\u{301}O ,1.4e3,\n\n  \n,,\n1.5,Best-Effort,64.0,\n",
        "bytes,note,flow,Time (s)\nB,,,s\n\"1,400\",\"a\nb\", \"vidéo\",\"0,000125\"\n64,,best-effort,1.5\n",
        "time,flow,bytes\n0.000125,vidéo,1\u{a0}400\n# joined here\ntime,flow,bytes\n1.5,best-effort,64\n",
    ] {
        assert_same_result(SCENARIO.as_bytes(), trace.as_bytes());
    }
}

#[test]
fn unix_times_keep_their_nanoseconds() {
    let (_, folder) = run(PORT, "time,flow,bytes\n1766099856.123456789,best-effort,1\n");
    assert_eq!(folder.column("departure_ns"), [1_766_099_856_123_457_789]);
}

#[test]
fn a_bad_trace_is_named_with_its_line() {
    let long = format!("1,\"vidéo,1\n{}", "2,vidéo,1\n".repeat(200_000));
    for (rows, expected) in [
        ("\n\n1,video,64", &["line 5", "unknown flow `video`", "did you mean `vidéo`"][..]),
        ("1,vidéo,64\r\nNaN,vidéo,64\r\n", &["line 4", "`time`", "NaN"]),
        ("-1,vidéo,64\n", &["line 3", "negative"]),
        ("0,5,vidéo,64\n", &["line 3", "decimal commas"]),
        ("1,vidéo,1,400\n", &["line 3", "more cells"]),
        ("1,vidéo,64.000\n", &["line 3", "could be 64 or 64000"]),
        ("1,vidéo,0\n", &["line 3", "at least 1 byte"]),
        ("1,vidéo\n", &["line 3", "`bytes`"]),
        ("ms,,B\n1,vidéo,1\n", &["line 3", "`time`"]),
        ("1766099856123,vidéo,1\n", &["line 3", "too large"]),
        (&long, &["line 3", "quote"]),
    ] {
        run(SCENARIO, format!("A title\ntime,flow,bytes\n{rows}"))
            .0
            .assert_unusable(&[expected, &["in: "]].concat());
    }
    run(SCENARIO, "time (ms),flow,bytes\n").0.assert_unusable(&[
        "line 1",
        "no `time` column",
        "seconds",
    ]);
    run(SCENARIO, "").0.assert_unusable(&["in: it is empty"]);
    run(SCENARIO, [1, 0, 0, 0, 9]).0.assert_unusable(&["not a pcap"]);
}

#[test]
fn a_bad_scenario_is_named_with_its_line_and_the_likely_fix() {
    for (lines, expected) in [
        ("bufer = \"1MB\"", &["line 4", "did you mean `buffer`"][..]),
        ("buffer = \"1000GB\"", &["line 4", "past the limit of 68.719476736 GB"]),
        ("buffer = 1MB", &["line 4", "quotes"]),
        ("scheduler = \"wfw\"", &["line 4", "did you mean `wfq`"]),
        ("admission = \"rate-sun\"", &["line 4", "did you mean `rate-sum`"]),
        ("[port.scheduler]\nkind = \"bsfq\"\nbin = 2", &["line 6", "needs a unit"]),
        ("discipline = \"rcsp\"\nscheduler = \"sp\"", &["line 4", "takes the place"]),
        ("propagation = { min = \"2ms\", max = \"1ms\" }", &["line 4", "swap"]),
        ("[[port]]\nname = \"link\"\nrate = \"1Mbit\"", &["line 5", "already a port `link`"]),
        ("[[port]]\nname = \"b\"\nrate = \"0Mbit\"", &["line 6", "port `b`", "at least 1 bit/s"]),
        ("[[port]]\nname = \"b\"\nrate = 1000", &["line 6", "needs a unit"]),
        ("[[port]]\nname = \"b\"", &["line 4", "`rate` is missing"]),
        ("[[flows]]\nname = \"a\"", &["line 4", "did you mean `flow`"]),
        ("[[flow]]\nname = \"a\"\n[[flow]]\nname = \"a\"", &["line 7", "already a flow"]),
        ("[[flow]]\nname = \"a\"\nrate = \"0bit\"", &["line 6", "flow `a`", "`rate`"]),
        ("[[flow]]\nname = \"a\"\npath = [\"lnk\"]", &["line 6", "did you mean `link`"]),
        ("[[flow]]\nname = \"a\"\npriority = -1", &["line 6", "0 to 255"]),
        ("[[flow]]\nname = \"a\"\nxmin = \"2ms\"\nxave = \"1ms\"", &["line 6", "`xmin`", "`xave`"]),
        (
            "[[flow]]\nname = \"a\"\nburst = 100\nmax_packet = 200",
            &["line 6", "`burst`", "`max_packet`"],
        ),
        ("[[flow]]\nname = \"a\"\nmatch = { dst_port = 70000 }", &["line 6", "65535"]),
        ("[[flow]]\nname = \"a\"\nmatch = { src = \"10.0.0/8\" }", &["line 6", "prefix"]),
        ("[[flow]]\nname = \"a\"\nsource = \"greedy\"", &["line 6", "`burst`"]),
        ("[[flow]]\nname = \"best-effort\"\nrate = \"1Mbit\"", &["line 6", "reserves nothing"]),
        (
            "scheduler = \"wfq\"\n[[flow]]\nname = \"a\"",
            &["line 5", "`wfq` needs the flow's `rate`"],
        ),
    ] {
        run(format!("{PORT}{lines}\n"), "time,flow,bytes\n")
            .0
            .assert_unusable(&[expected, &["s.toml: "]].concat());
    }
    run("", "").0.assert_unusable(&["there is no port"]);
}

#[test]
fn outputs_never_replace_inputs_and_failures_are_named() {
    let folder = Folder::new(SCENARIO, TRACE);
    folder.qos("run s.toml in --log ./in").assert_unusable(&["already uses this file"]);
    folder.qos("run s.toml in --write lnk=out.pcap").assert_unusable(&["did you mean `link`"]);
    folder.qos("run s.toml missing").assert_unusable(&["missing: No such file"]);
    folder.qos("run s.toml").assert_unusable(&["no traffic"]);
    if cfg!(target_os = "linux") {
        folder.qos("run s.toml in --log /dev/full").assert_unusable(&["/dev/full: No space"]);
        folder
            .qos("run s.toml in --write link=/dev/full")
            .assert_unusable(&["/dev/full: No space"]);
    }
    assert_eq!(folder.read("in"), TRACE.as_bytes());
}

#[test]
fn names_stay_text_in_terminals_and_spreadsheets() {
    let scenario = format!("{PORT}[[flow]]\nname = \"=1+1\\u001b[2J\"\n");
    let folder = Folder::new(scenario, "time,flow,bytes\n0,=1+1\u{1b}[2J,1\n");
    assert!(folder.qos("run s.toml in --log log.csv").stdout.contains("=1+1\\u{1b}[2J"));
    assert!(folder.log()[0]["flow"].starts_with("'=1+1"));
    assert!(!run(PORT, "time,flow,bytes\n0,\u{1b}[2J,1\n").0.stderr.contains('\u{1b}'));
}

#[test]
fn a_source_is_the_same_however_its_name_s_accents_are_saved() {
    let arrivals = |name: &str| {
        let source = "source = { kind = \"poisson\", rate = \"1Mbit\" }";
        let folder = Folder::new(
            format!("duration = \"1s\"\n{PORT}[[flow]]\nname = \"{name}\"\n{source}\n"),
            "",
        );
        folder.qos("run s.toml --log log.csv");
        folder.column("arrival_ns")
    };
    assert_eq!(arrivals("caf\u{e9}"), arrivals("cafe\u{301}"));
    assert_ne!(arrivals("caf\u{e9}"), arrivals("cafe"));
}
