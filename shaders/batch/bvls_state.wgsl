// What the kernels of bounded-variable least squares share. Columns have the length 1 there, as in
// `src/method/bvls.rs`, and the variables in TRIAL the units that go with that.

// `constants` has the lengths of the columns, the Gram matrix, and then the matrix itself by rows.
const GRAM = N;
const MATRIX = GRAM + N * N;

// `A' b`, whether each variable is free, and the inverse of the Gram matrix of those that are, with 0 for the others.
const PROJECTION = METHOD_FIELDS;
const IS_FREE = PROJECTION + N;
const INVERSE = IS_FREE + N;
const_assert INVERSE + N * N == STATE_LEN;

// Whether the free variables are at their best.
const IS_LEAST = IS_CORRECTED;

// An absent bound stays absent.
fn scaled(bound: real, i: u32) -> real {
    return select(bound, bound * constants[i], abs(bound) < ABSENT);
}
