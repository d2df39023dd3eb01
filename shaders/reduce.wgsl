// The second level of every reduction: one workgroup per job merges consecutive partial results.

const NOWHERE = 0xffffffffu;

// Mirrors `Job` in `reduce.rs`.
struct Job {
    first: u32,
    count: u32,
    // 1 for maxima, 0 for sums.
    is_max: u32,
    // One bit for each of the four results that adds to its destination.
    adds: u32,
    // Positions in `merged`, or `NOWHERE`.
    destinations: vec4<u32>,
}

@group(0) @binding(0) var<storage, read> jobs: array<Job>;
@group(0) @binding(1) var<storage, read> partials: array<vec4<real>>;
@group(0) @binding(2) var<storage, read_write> merged: array<real>;

fn run(number: u32, lane: u32) {
    // A spare workgroup has nothing to write, but it does not return: some compilers refuse a barrier after a branch
    // on a buffer's length.
    let last = arrayLength(&jobs) - 1u;
    let job = jobs[min(number, last)];
    let is_max = job.is_max != 0u;
    var value = vec4<real>();
    for (var i = lane; i < job.count; i += WORKGROUP) {
        value = merge(value, partials[job.first + i], is_max);
    }
    let results = across_workgroup(lane, value, is_max);
    if lane == 0u && number <= last {
        for (var k = 0u; k < 4u; k++) {
            let destination = job.destinations[k];
            if destination != NOWHERE {
                merged[destination] = results[k] + select(ZERO, merged[destination], ((job.adds >> k) & 1u) != 0u);
            }
        }
    }
}
