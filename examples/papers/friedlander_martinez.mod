# The linear program (3.16) of Friedlander and Martínez (1989), on which the simplex method takes n - 1 steps.
# At the solution x[1] = 10 and every constraint is active, so the maximum is 10n/3 + 40/9 * (1 - (-1/2)^n).
param n default 50;

var x {1..n} >= 0, <= 20;

maximize total: sum {i in 1..n} x[i];
subject to pair {i in 1..n-1}: x[i] + 2 * x[i+1] <= 10;
