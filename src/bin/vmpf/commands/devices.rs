//! `vmpf devices`: what this machine can run on.

use anyhow::Result;
use vmpf::report::internal::{aligned, devices};
use vmpf::{Adapter, Engine};

use crate::options::OutputFlags;
use crate::output::Files;

const EXAMPLES: &str = "\
Examples:
  vmpf devices
  vmpf bound nile.toml nile.csv --device gpu --adapter vulkan";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    result: OutputFlags,
}

/// The text that `--adapter` is matched against.
pub(crate) fn label(adapter: &Adapter) -> String {
    format!("{} ({})", adapter.name, adapter.backend)
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let output = Files::default().result(args.result.output.as_deref())?;
    output.write(|out| {
        if args.result.json {
            return Ok(writeln!(out, "{}", devices())?);
        }
        let (cpu, adapters) = (Engine::cpu_description(), Engine::adapters());
        let mut rows = vec![["cpu".to_owned(), cpu]];
        for adapter in &adapters {
            let kind =
                if adapter.software { "software, never chosen by --device auto" } else { &adapter.kind };
            rows.push(["gpu".into(), label(adapter)]);
            rows.push([
                String::new(),
                format!("{kind}; {}", adapter.driver).trim_end_matches([';', ' ']).into(),
            ]);
        }
        if adapters.is_empty() {
            rows.push([
                "gpu".into(),
                "none found: a Vulkan, Metal, DX12 or OpenGL driver provides one".into(),
            ]);
        }
        Ok(write!(out, "{}", aligned(2, &rows))?)
    })
}
