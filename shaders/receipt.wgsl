// Ends every submission, and counts it. A count that lags behind the host's shows that the device has dropped work.

@group(0) @binding(0) var<storage, read_write> submissions: u32;

@compute @workgroup_size(1)
fn main() {
    submissions += 1u;
}
