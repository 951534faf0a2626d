//! `qos run`.

use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressFinish};
use qos_core::Registry;
use qos_sim::{Error, Outputs};

use crate::files::{OutputFile, open_input, read_scenario};
use crate::{Outcome, json, summary, tell};

#[derive(clap::Args)]
pub struct Arguments {
    /// The ports and flows, in TOML
    scenario: PathBuf,
    /// A pcap, a pcapng or a CSV trace, gzipped or not; `-` is standard input
    input: Option<PathBuf>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Write a row for each packet at each port
    #[arg(long, value_name = "FILE.csv")]
    log: Option<PathBuf>,
    /// Write what left a port, as a nanosecond pcap; may be repeated
    #[arg(long, value_name = "PORT=FILE.pcap", value_parser = port_and_file)]
    write: Vec<(String, PathBuf)>,
    /// Start the random numbers here, and not at the scenario's `seed`
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

fn port_and_file(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (port, file) = text.split_once('=').ok_or("write it as PORT=FILE.pcap")?;
    Ok((port.into(), file.into()))
}

pub fn run(registry: &Registry, arguments: &Arguments) -> Result<Outcome, Error> {
    let mut scenario = read_scenario(&arguments.scenario)?;
    scenario.seed = arguments.seed.unwrap_or(scenario.seed);
    let progress = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let input = arguments.input.as_deref().map(|path| open_input(path, &progress)).transpose()?;

    let mut taken: Vec<_> = arguments.input.iter().chain([&arguments.scenario]).cloned().collect();
    let mut files = Vec::new();
    let captures = arguments.write.iter().map(|(port, path)| (Some(port), path));
    for (port, path) in captures.chain(arguments.log.iter().map(|path| (None, path))) {
        files.push((port, OutputFile::create(path, &mut taken)?));
    }
    let mut outputs = Outputs::default();
    for (port, file) in &mut files {
        let name = file.name.clone();
        match port {
            Some(port) => outputs.capture_to(port, &name, file.stream()),
            None => outputs.log_to(&name, file.stream()),
        }
    }

    let report = qos_sim::run(registry, &scenario, input, outputs)?;
    progress.finish_and_clear();
    files.into_iter().try_for_each(|(_, file)| file.finish())?;
    report.warnings.iter().for_each(|warning| tell("warning", warning));
    Ok(Outcome {
        text: if arguments.json {
            format!("{:#}\n", json::run(&report))
        } else {
            summary::run(&report)
        },
        all_is_well: report.all_is_well(),
    })
}
