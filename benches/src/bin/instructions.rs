//! Counts the instructions that a packet takes at 1,024 flows, under callgrind, and fails if that is
//! over the budget. Unlike time, the count is the same in every run.

use std::process::{Command, ExitCode};

use qos_benches::{BURST, DISCIPLINES, loaded_port};

const BURSTS: u64 = 4_096;

/// For x86-64, in the order of `DISCIPLINES`: at most a twentieth above what was measured.
const BUDGETS: [u64; DISCIPLINES.len()] =
    [140, 168, 263, 238, 420, 287, 571, 381, 935, 589, 433, 653];

fn count(discipline: &str, bursts: u64) -> u64 {
    let program = std::env::current_exe().expect("it is running");
    let record = program.with_file_name(format!("callgrind.{discipline}"));
    let run = Command::new("valgrind")
        .args([
            "--tool=callgrind",
            "--toggle-collect=*Port*Queue*pass*",
            &format!("--callgrind-out-file={}", record.display()),
        ])
        .arg(program)
        .args(["--counted", discipline, &bursts.to_string()])
        .output()
        .expect("valgrind is installed");
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    let record = std::fs::read_to_string(record).expect("callgrind has written it");
    let total = record.lines().find_map(|line| line.strip_prefix("totals: ")?.parse().ok());
    total.expect("callgrind gives a total")
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if let [flag, discipline, bursts] = &arguments[..]
        && flag == "--counted"
    {
        loaded_port(discipline, 1_024).time(bursts.parse().expect("a number"));
        return ExitCode::SUCCESS;
    }
    let mut status = ExitCode::SUCCESS;
    let chosen = DISCIPLINES.into_iter().zip(BUDGETS);
    for (discipline, budget) in
        chosen.filter(|(name, _)| arguments.is_empty() || arguments.iter().any(|word| word == name))
    {
        let warm_up = count(discipline, 0);
        let each = (count(discipline, BURSTS) - warm_up) / (BURSTS * BURST as u64);
        println!("{discipline}: {each} instructions a packet, of {budget}");
        // Far fewer would mean that the budget, or what is counted, is out of date.
        if cfg!(target_arch = "x86_64") && !(budget * 2 / 3..=budget).contains(&each) {
            status = ExitCode::FAILURE;
        }
    }
    status
}
