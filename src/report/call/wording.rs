//! What a call tells its user, in words that each front end turns into its own.

use serde_json::{Value, json};

use crate::{Choice, Draws, Engine, Estimate, Gradient, Method, Model, Params, Precision};

/// The library writes "the setting `name`" or "the setting `name = value`". This puts `words` in the place of each,
/// and gives it the name that a call has for that setting.
pub fn reword_settings(message: &str, words: impl Fn(&str, Option<&str>) -> String) -> String {
    let (mut worded, mut rest) = (String::new(), message);
    while let Some((before, after)) = rest.split_once("the setting `")
        && let Some((setting, after)) = after.split_once('`')
    {
        let (name, value) =
            setting.split_once(" = ").map_or((setting, None), |(name, value)| (name, Some(value)));
        let name = match name {
            "future_inputs" => "future",
            "like" => "data",
            "observed" => "columns",
            _ => name.trim_start_matches("transport_"),
        };
        worded = worded + before + &words(name, value);
        rest = after;
    }
    worded + rest
}

/// The settings that repeat what `auto` chose. `model` may have a `default` proposal, which the choice does not use.
pub fn choice_settings(choice: Choice, model: &Model) -> Vec<(&'static str, String)> {
    let mut settings = vec![("method", choice.method.to_string())];
    if let Some(particles) = choice.particles {
        settings.push(("particles", particles.to_string()));
        if choice.precision != Precision::F32 {
            settings.push(("precision", choice.precision.to_string()));
        }
    }
    if choice.method == Method::Smc && model.proposals().contains(&"default") {
        settings.push(("proposal", "bootstrap".into()));
    }
    settings
}

/// Says so if the gradient is the bound's, which users take for the likelihood's.
pub fn gradient_note(estimate: &Estimate) -> Option<String> {
    let estimator =
        estimate.estimator.filter(|estimator| matches!(estimator, Gradient::Biased | Gradient::Unbiased))?;
    let other = match estimate.method {
        Method::Kalman => return None,
        Method::Mpf | Method::Tmc => "the setting `gradient = score`",
        Method::Smc | Method::Lookahead => "the setting `gradient = path`",
        _ => "the setting `method = lookahead` with the setting `gradient = path`",
    };
    Some(format!(
        "this is the `{estimator}` gradient of the bound, which trains proposals, and it can differ from that of \
         log p(y) even in sign: for that one, use {other}"
    ))
}

/// Names the parameters that have no draws. Their sampler may have held them at other values than this call does.
pub fn undrawn_note(params: &Params, draws: &Draws) -> Option<String> {
    let is_drawn = |name: &str| draws.names().iter().any(|own| own.split('[').next() == Some(name));
    let undrawn = params.iter().filter(|param| !param.is_fixed() && !is_drawn(param.name()));
    let names: Vec<&str> = undrawn.map(|param| param.name()).collect();
    (!names.is_empty())
        .then(|| format!("there are no draws of `{}`: the model's values are used", names.join("`, `")))
}

/// The JSON of `devices`.
pub fn devices() -> Value {
    let entries = Engine::adapters().into_iter().map(|adapter| {
        json!({
            "name": adapter.name,
            "backend": adapter.backend,
            "kind": adapter.kind,
            "driver": adapter.driver,
            "software": adapter.software,
        })
    });
    json!({ "cpu": Engine::cpu_description(), "adapters": entries.collect::<Vec<_>>(), "warnings": [] })
}
