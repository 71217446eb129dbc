//! The `vmpf` command: arguments, files and progress on top of the library.

mod commands;
mod console;
mod gauge;
mod options;
mod output;
mod plot;
mod signals;
mod warnings;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use commands::{bench, bound, devices, filter, fit, init, sample, simulate};
use output::Output;

const EXAMPLES: &str = "\
Start here:
  vmpf init nile
  vmpf bound nile.toml nile.csv
  vmpf fit nile.toml nile.csv -o nile.safetensors
  vmpf filter nile.toml nile.csv --params nile.safetensors --smooth --plot nile.png

Exit status: 0 on success, 1 for a failure, 2 for wrong usage.";

/// Likelihoods, gradients, fits and hidden states of state space models, on any GPU or CPU
#[derive(Parser)]
#[command(name = "vmpf", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Estimate log p(y) and its lower bound, and with --gradient their gradient
    Bound(bound::Args),
    /// Learn the parameters and the proposal
    Fit(fit::Args),
    /// Draw the parameters from their posterior, and estimate the evidence
    Sample(sample::Args),
    /// Estimate hidden states: filtered, smoothed, forecast, or as whole paths
    Filter(filter::Args),
    /// Draw states and observations from a model
    Simulate(simulate::Args),
    /// Time a job; with no model, check and time this machine's devices
    Bench(bench::Args),
    /// List the CPU and the GPU adapters
    Devices(devices::Args),
    /// Write a gallery model and sample data to the working directory
    Init(init::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  vmpf completions fish > ~/.config/fish/completions/vmpf.fish")]
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Bound(args) => bound::run(&args),
        Command::Fit(args) => fit::run(&args),
        Command::Sample(args) => sample::run(&args),
        Command::Filter(args) => filter::run(&args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Devices(args) => devices::run(&args),
        Command::Init(args) => init::run(&args),
        Command::Completions { shell } => {
            // The generator panics when a write fails, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "vmpf", &mut script);
            Output::Stdout.write(|out| Ok(out.write_all(&script)?))
        }
    }
}

/// With no desktop session, a Vulkan layer of Mesa's prints a false "error" as it looks for the display's GPU.
fn quieten_headless_mesa() {
    if cfg!(target_os = "linux")
        && ["XDG_RUNTIME_DIR", "MESA_VK_DEVICE_SELECT", "DRI_PRIME"]
            .iter()
            .all(|name| std::env::var_os(name).is_none())
    {
        // SAFETY: `status_of` calls this first, when no other thread exists that could read the environment.
        unsafe { std::env::set_var("NODEVICE_SELECT", "1") };
    }
}

/// wgpu panics on some failures of a device. The library turns those into errors, which say all there is to say.
pub fn quieten_device_panics() {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !vmpf::report::internal::is_device_panic() {
            usual(panic);
        }
    }));
}

/// Runs a command line, and returns its exit status. No other thread may exist. The Python package calls this too.
pub fn status_of(arguments: impl Iterator<Item = OsString>) -> u8 {
    quieten_headless_mesa();
    quieten_device_panics();
    let outcome = match Cli::try_parse_from(arguments) {
        Ok(cli) => run(cli.command),
        Err(mistake) if mistake.use_stderr() => mistake.exit(),
        Err(help) => Output::Stdout.write(|_| Ok(help.print()?)),
    };
    match outcome {
        Ok(()) => 0,
        Err(error) => {
            console::say(format_args!("error: {error:#}"));
            if console::is_usage(&error) { 2 } else { 1 }
        }
    }
}

/// Runs the process's own command line.
pub fn main() -> ExitCode {
    status_of(std::env::args_os()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parses(line: &str) -> bool {
        Cli::try_parse_from(line.split_whitespace()).is_ok()
    }

    #[test]
    fn every_example_in_the_help_parses() {
        let cli = Cli::command();
        cli.clone().debug_assert();
        for command in cli.get_subcommands().chain([&cli]) {
            let help = command.get_after_help().expect("every command has examples").to_string();
            let examples: Vec<_> = help.lines().filter(|line| line.starts_with("  ")).collect();
            assert!(!examples.is_empty());
            for example in examples {
                let call = &example[example.find("vmpf ").unwrap()..];
                assert!(parses(call.split(" > ").next().unwrap()), "{example}");
            }
        }
    }

    #[test]
    fn flags_that_a_command_cannot_use_are_refused() {
        for (start, flag) in [
            ("bound m d", "--smooth"),
            ("bound m d", "--plot p.png"),
            ("bound m d", "-n 4,8"),
            ("filter m d", "--gradient score"),
            ("filter m d", "--fix q"),
            ("filter m d", "--future f.csv"),
            ("filter m d", "--paths-output p.csv"),
            ("simulate m --steps 3", "--method smc"),
            ("simulate m --steps 3", "--columns a"),
            ("bench", "--method smc"),
            ("bench", "--set q=1"),
            ("bench", "--gradient"),
            ("bench m d", "--budget 5"),
            ("bench m d", "--tune"),
            ("bench --budget 5", "--precision f16"),
            ("bench --budget 5", "--seed 1"),
            ("bench --budget 5", "--replicates 2"),
        ] {
            assert!(parses(&format!("vmpf {start}")), "{start}");
            assert!(!parses(&format!("vmpf {start} {flag}")), "{start} {flag}");
        }
    }
}
