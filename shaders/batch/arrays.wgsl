// The arrays that a team shares. If it is a workgroup, the host changes their address space to that.

// A lower triangle, and then `L D`.
var<private> matrix: array<real, TRIANGLE>;
// Not 0 for an active variable.
var<private> is_held: array<u32, N>;
var<private> inverses: array<real, N>;
var<private> couplings: array<real, N>;
// The right-hand side, and then the solution.
var<private> solution: array<real, N>;

// The best point, with its gradient, the diagonal of its curvature and the scales of the damping.
var<private> x: array<real, N>;
var<private> gradient: array<real, N>;
var<private> diagonals: array<real, N>;
var<private> scales: array<real, N>;

// The move from there, the gradient at its end, and its products with two matrices.
var<private> moves: array<real, N>;
var<private> trial_gradient: array<real, N>;
var<private> curved: array<real, N>;
var<private> corrected: array<real, N>;
