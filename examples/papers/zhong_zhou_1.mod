# Example 5.1 of Zhong and Zhou: Rosenbrock's function under a cubic and a line.
# The paper starts from (0, 0), (0.5, 1.5) and (0, 1). The minimum is 0 at (1, 1), and there is a local one near 0.
param start1 default 0;
param start2 default 0;

var u1 := start1;
var u2 := start2;

minimize rosenbrock: (1 - u1)^2 + 100 * (u2 - u1^2)^2;
subject to cubic: (u1 - 1)^3 - u2 + 1 <= 0;
subject to line: u1 + u2 <= 2;
