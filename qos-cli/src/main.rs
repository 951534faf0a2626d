//! The `qos` command.

mod check;
mod comparison;
mod decode;
mod explain;
mod files;
#[cfg(target_os = "linux")]
mod forward;
mod help;
mod json;
mod list;
mod page;
mod run;
mod summary;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use qos_sim::Error;

/// Try packet regulators, schedulers and admission tests on your own traffic.
#[derive(Parser)]
#[command(name = "qos", version, after_help = EXIT_STATUS)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const EXIT_STATUS: &str = "Exit status: 0 all is well; 1 a flow was refused or a promised bound was \
                           broken; 2 unusable arguments or input.";

#[derive(Subcommand)]
enum Command {
    /// Send traffic through a scenario's ports on simulated time, and report each flow's delay
    Run(run::Arguments),
    /// Say which flows fit, with what bounds, and why the others do not
    Check(check::Arguments),
    /// Show every regulator, scheduler, admission test and preset, with its parameters
    List(list::Arguments),
    /// Print the DPS labels and RTIP headers in a capture
    Decode(decode::Arguments),
    /// Put one of a scenario's ports on a live link, between two interfaces
    #[cfg(target_os = "linux")]
    Forward(forward::Arguments),
    /// Print a script with which a shell completes these commands
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page
    Man,
}

/// What a command has to say, and whether all is well.
struct Outcome {
    text: String,
    all_is_well: bool,
}

fn execute(command: &Command) -> Result<bool, Error> {
    let registry = qos_sim::registry().map_err(|error| Error::in_file("plugins", error))?;
    let well = |text| Outcome { text, all_is_well: true };
    let outcome = match command {
        Command::Run(arguments) => run::run(&registry, arguments)?,
        Command::Check(arguments) => check::check(&registry, arguments)?,
        Command::List(arguments) => list::list(&registry, arguments),
        Command::Decode(arguments) => decode::decode(arguments)?,
        #[cfg(target_os = "linux")]
        Command::Forward(arguments) => forward::forward(&registry, arguments)?,
        Command::Completions { shell } => well(help::completions(Arguments::command(), *shell)),
        Command::Man => well(
            help::man_page(Arguments::command())
                .map_err(|error| Error::in_file("the man page", error))?,
        ),
    };
    let mut stdout = std::io::stdout().lock();
    let written = stdout.write_all(outcome.text.as_bytes()).and_then(|()| stdout.flush());
    written.map_err(|error| Error::in_file("standard output", error))?;
    Ok(outcome.all_is_well)
}

/// If standard error is gone too, there is nobody left to tell.
fn tell(kind: &str, message: &str) {
    let _ = writeln!(std::io::stderr(), "{kind}: {}", qos_sim::printable(message));
}

fn main() -> ExitCode {
    match execute(&Arguments::parse().command) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            error.to_string().lines().for_each(|line| tell("error", line));
            ExitCode::from(2)
        }
    }
}
