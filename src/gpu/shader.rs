//! Puts shaders together from the library in `shaders/` and a kernel's own text.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use super::float::Float;
use super::library;

/// Invocations in a workgroup.
pub const WORKGROUP: usize = 128;

/// Some tens of milliseconds on a weak GPU. Windows resets one that stays busy for 2 s.
pub const SUBMISSION_COST: usize = 1 << 32;

/// What a shader may assume of its device. It is all that planning needs, so planning works with no device.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub float: Float,
    pub subgroups: bool,
    /// The most that one binding may span: a power of two.
    pub page_bytes: usize,
    /// How many storage buffers a shader may bind.
    pub bindings: usize,
    /// The most work in one submission, in additions.
    pub submission_cost: usize,
}

/// A whole WGSL module with one entry point.
#[derive(Clone, Debug)]
pub struct Shader {
    pub name: String,
    pub source: String,
    /// Whether every loop is known to end, which is so unless a user wrote it.
    pub loops_end: bool,
}

impl Shader {
    /// The kernel that ends every submission.
    pub fn receipt() -> Self {
        Self { name: "receipt".into(), source: include_str!("../../shaders/receipt.wgsl").into(), loops_end: true }
    }

    /// The shader for a dispatch that goes in pieces. One more binding has the number of a piece's first workgroup.
    pub fn in_pieces(self, binding: usize) -> Self {
        let uniform = format!("@group(0) @binding({binding}) var<uniform> FIRST_GROUP: u32;");
        Self { source: self.source.replace("const FIRST_GROUP = 0u;", &uniform), ..self }
    }

    /// Writes the source into `folder`, under a name that differs with the source.
    pub fn dump(&self, folder: &Path) -> std::io::Result<()> {
        let mut hasher = DefaultHasher::new();
        self.source.hash(&mut hasher);
        let name = format!("{}-{:016x}.wgsl", self.name.replace(' ', "-"), hasher.finish());
        std::fs::create_dir_all(folder)?;
        std::fs::write(folder.join(name), &self.source)
    }
}

impl Target {
    /// WebGPU's default limits.
    pub fn portable(float: Float) -> Self {
        Self { float, subgroups: false, page_bytes: 128 << 20, bindings: 8, submission_cost: SUBMISSION_COST }
    }

    /// How many reals a page holds.
    pub fn page_len(self) -> usize {
        self.page_bytes / self.float.byte_len()
    }

    /// `kernel`, which has `fn run(group: u32, lane: u32)`, followed by the entry point, `across_workgroup`, and
    /// what it uses of the [`library`].
    pub fn shader(self, name: impl Into<String>, kernel: &str) -> Shader {
        self.shader_of(WORKGROUP, name, kernel)
    }

    /// The same with another number of invocations in a workgroup.
    pub fn shader_of(self, invocations: usize, name: impl Into<String>, kernel: &str) -> Shader {
        let workgroup = match self.subgroups {
            true => include_str!("../../shaders/workgroup_subgroups.wgsl"),
            false => include_str!("../../shaders/workgroup_tree.wgsl"),
        };
        let grid = include_str!("../../shaders/grid.wgsl");
        let mut source =
            [self.float.directives(), kernel, &constants(&[("WORKGROUP", invocations)]), grid, workgroup].join("\n");
        source += &library::needed_by(&source, self.float);
        Shader { name: name.into(), source, loops_end: true }
    }
}

/// Declares constants of type u32.
pub fn constants(values: &[(&str, usize)]) -> String {
    values.iter().map(|(name, value)| format!("const {name} = {value}u;\n")).collect()
}
