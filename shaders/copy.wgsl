// Copies a buffer, to measure the bandwidth that a shader gets.

@group(0) @binding(0) var<storage, read> original: array<vec4<f32>>;
@group(0) @binding(1) var<storage, read_write> copied: array<vec4<f32>>;

fn run(group: u32, lane: u32) {
    let i = group * WORKGROUP + lane;
    if i < arrayLength(&copied) {
        copied[i] = original[i];
    }
}
