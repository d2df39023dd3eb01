//! `check` and `devices`.

use serde_json::json;

use super::arguments::Input;
use super::load;
use super::output::{SUCCESS, say};
use crate::Result;
use crate::cpu::Workers;
use crate::simd::instruction_set;

const MIB: u64 = 1 << 20;

pub fn check(input: &Input, json: bool) -> Result<u8> {
    let mut problem = load::problem(input, Workers::new(None))?;
    let (objective, gradient) = problem.values_at_start()?;
    let constraints = problem.compiled().map_or(0, |compiled| compiled.program.constraint_count());
    let norm = gradient.iter().map(|entry| entry.abs()).max_by(f64::total_cmp).unwrap_or(0.0);
    let variables = gradient.len();
    let structures = problem.compiled().map_or(Vec::new(), |compiled| compiled.program.gradient().structures());
    if json {
        say(json!({
            "variables": variables,
            "constraints": constraints,
            "objective": objective,
            "gradient_norm": norm,
            "structures": structures,
        }));
    } else {
        say(format!("variables      {variables}\nconstraints    {constraints}"));
        say(format!("objective      {objective:?}\ngradient norm  {norm:?}"));
        for (number, structure) in structures.iter().enumerate() {
            let label = if number == 0 { "structures" } else { "" };
            let times = if structure.count > 1 { format!(" ({} times)", structure.count) } else { String::new() };
            say(format!("{label:15}{}: {}{times}", structure.kind, structure.size));
        }
    }
    Ok(SUCCESS)
}

pub fn devices(json: bool) -> u8 {
    let threads = Workers::new(None).count();
    let simd = instruction_set();
    let adapters = crate::adapters();
    if json {
        say(json!({"cpu": {"threads": threads, "simd": simd, "has_f64": true}, "adapters": adapters}));
        return SUCCESS;
    }
    say(format!("cpu  {threads} threads, {simd}, f64"));
    for adapter in &adapters {
        let floats = if adapter.has_f64 { "f32 and f64" } else { "f32 only" };
        let kind = if adapter.is_software { "software" } else { "hardware" };
        say(format!("gpu  {}: {}, {kind}, {floats}", adapter.name, adapter.backend));
        let [buffer, binding] = [adapter.max_buffer_bytes, adapter.max_binding_bytes].map(|bytes| bytes / MIB);
        say(format!("     buffers of {buffer} MiB, {} bindings of {binding} MiB", adapter.max_bindings));
    }
    if adapters.is_empty() {
        say("gpu  no adapter found");
    }
    SUCCESS
}
