# Example 5.4 of Zhong and Zhou: the function of Gomez and Levy. The minimum is -1.0316 at (0.0898, -0.7126).
# The paper starts from (-1, -1), which violates its last constraint.
param start1 default -1;
param start2 default -1;
param pi := 4 * atan(1);

var u1 >= -1, <= 0.75, := start1;
var u2 >= -1, <= 1, := start2;

minimize camel: 4 * u1^2 - 2.1 * u1^4 + u1^6 / 3 + u1 * u2 - 4 * u2^2 + 4 * u2^4;
subject to islands: -sin(4 * pi * u1) + 2 * sin(2 * pi * u2)^2 <= 1.5;
subject to below: u2 <= u1;
subject to opposite: u1 * u2 <= 0;
