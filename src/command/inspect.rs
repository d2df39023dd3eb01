//! `check` and `devices`.

use serde_json::json;

use super::arguments::Input;
use super::device_check::Report;
use super::load;
use super::output::{NOT_CONVERGED, SUCCESS, say};
use crate::Result;
use crate::cpu::Workers;
use crate::gpu::{Adapter, Gpu};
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

/// With `checks`, the exit status is 1 if an adapter fails.
pub fn devices(checks: bool, json: bool) -> u8 {
    let threads = Workers::new(None).count();
    let simd = instruction_set();
    let found: Box<dyn Iterator<Item = _>> = match checks {
        true => Box::new(Gpu::open_each().map(|(adapter, gpu)| (adapter, Some(Report::new(gpu))))),
        false => Box::new(crate::adapters().into_iter().map(|adapter| (adapter, None))),
    };
    if !json {
        say(format!("cpu  {threads} threads, {simd}, f64"));
    }
    let mut adapters = Vec::new();
    let mut status = SUCCESS;
    for (adapter, report) in found {
        let mut entry = json!(adapter);
        if let Some(report) = &report {
            entry["check"] = json!(report);
            status = if report.failure.is_some() { NOT_CONVERGED } else { status };
        }
        adapters.push(entry);
        if !json {
            describe(&adapter, report);
        }
    }
    if json {
        say(json!({"cpu": {"threads": threads, "simd": simd, "has_f64": true}, "adapters": adapters}));
    } else if adapters.is_empty() {
        say("gpu  no adapter found");
    }
    status
}

fn describe(adapter: &Adapter, report: Option<Report>) {
    let floats = if adapter.has_f64 { "f32 and f64" } else { "f32 only" };
    let kind = if adapter.is_software { "software" } else { "hardware" };
    say(format!("gpu  {}: {}, {kind}, {floats}", adapter.name, adapter.backend));
    let [buffer, binding] = [adapter.max_buffer_bytes, adapter.max_binding_bytes].map(|bytes| bytes / MIB);
    say(format!("     buffers of {buffer} MiB, {} bindings of {binding} MiB", adapter.max_bindings));
    report.iter().flat_map(Report::lines).for_each(|line| say(format!("     {line}")));
}
