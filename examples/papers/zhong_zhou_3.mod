# Example 5.3 of Zhong and Zhou: Mishra's bird function in a disc.
# The paper starts from (-1, -8) and (-5, 0). The minimum is -106.7645 at (-3.1302, -1.5821), among local ones.
param start1 default -1;
param start2 default -8;

var u1 >= -9, <= -1, := start1;
var u2 >= -8, <= 0, := start2;

minimize bird: sin(u2) * exp((1 - cos(u1))^2) + cos(u1) * exp((1 - sin(u2))^2) + (u1 - u2)^2;
subject to disc: (u1 + 5)^2 + (u2 + 5)^2 <= 25;
