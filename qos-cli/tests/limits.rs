//! Input past a limit, and output that cannot be written, under caps on memory and processor time.

#![cfg(target_os = "linux")]

mod common;

use common::{Folder, PORT, Run};

/// Runs a shell command, in which `qos` has 1 GB of address space and 30 s.
fn capped(folder: &Folder, command: &str) -> Run {
    let qos = env!("CARGO_BIN_EXE_qos");
    let script = format!("qos() (ulimit -v 1000000 -t 30; exec '{qos}' \"$@\"); {command}");
    folder.execute(std::process::Command::new("bash").args(["-c", &script]))
}

fn repeated(count: usize, table: impl Fn(usize) -> String) -> String {
    (0..count).map(table).collect()
}

#[test]
fn a_scenario_past_a_limit_is_refused_by_that_name() {
    let ports = |count| repeated(count, |port| PORT.replace("link", &port.to_string()));
    let flow = |keys: &str| format!("{PORT}[[flow]]\nname = 'f'\nrate = '1Mbit'\n{keys}");
    let nested = repeated(17, |depth| {
        let parent = depth.checked_sub(1).map(|above| format!("parent = 'c{above}'"));
        format!("[[class]]\nname = 'c{depth}'\nrate = '1Mbit'\n{}\n", parent.unwrap_or_default())
    });
    for (scenario, limit) in [
        (ports(16_385), "limit of 16384 ports"),
        (ports(256) + "[[flow]]\nname = 'f'", "limit of 255; without a `path`"),
        (flow(&format!("path = [{}]", "'link',".repeat(256))), "limit of 255; shorten it"),
        (format!("{PORT}scheduler = 'tree'\n{nested}"), "16"),
        (format!("{PORT}buffer = '65GiB'"), "limit of 68.719476736 GB"),
        (format!("{PORT}max_packet = '2MiB'"), "limit of 1048576 B"),
        (format!("{PORT}overhead = '1MB'"), "limit of 65535 B"),
        (
            format!("{PORT}best_effort = {{ kind = 'fq-codel', queues = 4000000000 }}"),
            "limit of 65536",
        ),
        (PORT.replace("8Mbit", "11Tbit"), "limit of 10 Tbit/s"),
        (flow("burst = '3GB'"), "limit of 2 GB"),
        (flow("xmin = '1ns'\nxave = '1us'\ninterval = '1h'"), "limit of 1048576"),
        (flow("match = { split = '5-tuple', max_flows = 20000000 }"), "16777216"),
        (format!("seed = {}", "[".repeat(100_000)), "recursion"),
    ] {
        capped(&Folder::new(scenario, ""), "qos check s.toml").assert_unusable(&["s.toml:", limit]);
    }
}

#[test]
fn endless_or_overstated_input_is_refused_by_its_limit() {
    let pcap = [0xa1b2_c3d4, 0x0004_0002, 0, 0, u32::MAX, 1, 0, 0, u32::MAX, u32::MAX];
    let pcapng = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, u32::MAX, u32::MAX, 28, 6, u32::MAX - 3];
    let bytes =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let row = b"time,flow,bytes\n0,best-effort,".to_vec();
    for (start, limit) in
        [(bytes(&pcap), "16777216"), (bytes(&pcapng), "16777216"), (row, "limit of 1 MiB")]
    {
        let run =
            capped(&Folder::new(PORT, start), "(cat in; yes | tr -d '\\n') | qos run s.toml -");
        run.assert_unusable(&["standard input", limit]);
    }
    capped(&Folder::new("", ""), "yes '#' | qos check /dev/stdin")
        .assert_unusable(&["limit of 64 MiB"]);
}

const FLOOD: &str = "[[flow]]\nname = 'f'\nsource = { kind = 'constant', rate = '1Mbit' }";

#[test]
fn a_disk_that_fills_leaves_the_old_file_and_no_new_one() {
    for output in ["--log in", "--write link=in", "--report in"] {
        let folder = Folder::new(format!("{PORT}{FLOOD}"), "as it was");
        let run = capped(&folder, &format!("trap '' XFSZ; ulimit -f 2; qos run s.toml {output}"));
        run.assert_unusable(&["in: File too large"]);
        assert_eq!(folder.read("in"), b"as it was");
        assert_eq!(std::fs::read_dir(&folder.0).unwrap().count(), 2);
    }
}

#[test]
fn standard_output_that_is_full_or_closed_is_an_error() {
    let folder = Folder::new(format!("{PORT}{FLOOD}"), "");
    assert_eq!(folder.qos("run s.toml --write link=in").status, 0);
    for command in
        ["run s.toml", "check s.toml --json", "list", "decode in", "man", "completions bash"]
    {
        let full = capped(&folder, &format!("qos {command} >/dev/full"));
        full.assert_unusable(&["standard output: No space"]);
        let closed = capped(&folder, &format!("exec 3> >(:); wait $!; qos {command} >&3"));
        closed.assert_unusable(&["standard output: Broken pipe"]);
    }
}

#[test]
fn a_large_buffer_or_interval_takes_no_memory_before_it_is_used() {
    let fast = PORT.replace("8Mbit", "100Gbit");
    let spaced = "xmin = '0.9ms'\nxave = '1ms'\ninterval = '1000s'\nmax_packet = 200";
    let capture = common::captures::pcap((0..200).map(common::captures::ethernet_udp));
    let folder = Folder::new(format!("{fast}scheduler = 'drr'\nbuffer = '60GB'"), &capture);
    assert_eq!(capped(&folder, "qos run s.toml in --json").number("best-effort", "sent"), 200);

    // Each of these flows could come to need 8 MB, and the port is told that it may have 100.
    let split = format!("[[flow]]\nname = 'f'\nmatch = {{ split = '5-tuple' }}\n{spaced}");
    for (budget, cause) in [("", "no memory"), ("memory_budget = '100MB'", "`memory_budget`")] {
        let folder = Folder::new(format!("{fast}discipline = 'rcsp'\n{budget}\n{split}"), &capture);
        capped(&folder, "qos run s.toml in").assert_unusable(&[
            "s.toml: line",
            cause,
            "`interval`",
        ]);
    }
}

#[test]
fn a_queue_that_outgrows_its_memory_ends_the_run_with_the_key() {
    let flood = "[[flow]]\nname = 'f'\nsource = { kind = 'constant', rate = '100Mbit', size = 64 }";
    let folder = Folder::new(format!("{PORT}buffer = '1GB'\nmemory_budget = '2MB'\n{flood}"), "");
    capped(&folder, "qos run s.toml").assert_unusable(&[
        "line 4",
        "lower `buffer`",
        "`memory_budget`",
    ]);
}
