# Example 5.2 of Zhong and Zhou: Rosenbrock's function in a disc with two bites taken out.
# The paper starts from (1, -1) and (5/4, sqrt(7)/4). The minimum is 0 at (1, 1).
param start1 default 1;
param start2 default -1;

var u1 := start1;
var u2 := start2;

minimize rosenbrock: (1 - u1)^2 + 100 * (u2 - u1^2)^2;
subject to disc: u1^2 + u2^2 <= 2;
subject to right_bite: (u1 - 1)^2 + u2^2 >= 0.16;
subject to top_bite: u1^2 + (u2 - 2)^2 >= 1;
