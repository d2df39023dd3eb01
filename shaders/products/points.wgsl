// Points of a row-major box with three axes.

fn point_of(number: u32, extents: vec3<u32>) -> vec3<u32> {
    return vec3(number / (extents.y * extents.z), number / extents.z % extents.y, number % extents.z);
}

fn volume(extents: vec3<u32>) -> u32 {
    return extents.x * extents.y * extents.z;
}
