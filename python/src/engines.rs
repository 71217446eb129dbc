//! The engines of this process, so that calls share their devices, pipelines and threads.

use vmpf::{Device, Engine, EngineOptions};

use crate::failure::Outcome;
use crate::pool::Pool;

type Key = (Device, Option<String>, Option<usize>);

static ENGINES: Pool<(Key, Engine)> = Pool::new();

pub(crate) fn engine(options: &EngineOptions) -> Outcome<Engine> {
    let key = (options.device, options.adapter.clone(), options.threads);
    if let Some((_, engine)) = ENGINES.idle(|all| all.iter().find(|(known, _)| *known == key).cloned()) {
        return Ok(engine);
    }
    let engine = Engine::with_options(options)?;
    ENGINES.idle(|all| all.push((key, engine.clone())));
    Ok(engine)
}

/// A device that is lost stays lost, so the next call opens its own.
pub(crate) fn forget() {
    drop(ENGINES.idle(std::mem::take));
}
