# Box problems with a known solution and a chosen active set, built as in section 5 of Sun, Fang and He (2010).
#
# The base function is least at x = 1. A chosen variable gets a bound at 1, and a term that rises as it leaves that
# bound, with the slope `multiplier` there. So x = 1 is a solution, with the objective 0. The start is mid-box.
param N integer default 10000;     # a multiple of 4
param base default 1;              # 1: a quadratic chain; 2: extended Rosenbrock; 3: extended Wood
param term default 1;              # the added term is 1: linear; 2: also cubic; 3: also to the power 7/3
param active default 0.5;          # the share of the variables that end on a bound, half of them on each side
param degenerate default 0;        # the share of those whose multiplier is 0

# A shuffle of 0..N-1, for any N that the prime does not divide.
param rank {i in 1..N} := (7919 * i) mod N;
# 1 on a lower bound, -1 on an upper bound, 0 if free.
param side {i in 1..N} := if rank[i] >= active * N then 0 else if (rank[i] div 3) mod 2 = 0 then 1 else -1;
param multiplier {i in 1..N} := if rank[i] < degenerate * active * N then 0 else 1 + 0.9 * sin(i);
param below {i in 1..N} := if side[i] = 1 then 0 else 0.6 + 0.3 * cos(3 * i);
param above {i in 1..N} := if side[i] = -1 then 0 else 0.6 + 0.3 * cos(5 * i);

var x {i in 1..N} >= 1 - below[i], <= 1 + above[i], := 1 + (above[i] - below[i]) / 2;
var depth {i in 1..N} = side[i] * (x[i] - 1);

minimize cost:
    sum {i in 1..N-1: base = 1} (10 * (x[i+1] - x[i])^2 + (x[i] - 1)^2)
  + sum {k in 1..N/2: base = 2} (100 * (x[2*k] - x[2*k-1]^2)^2 + (1 - x[2*k-1])^2)
  + sum {k in 1..N/4: base = 3}
        (100 * (x[4*k-2] - x[4*k-3]^2)^2 + (1 - x[4*k-3])^2 + 90 * (x[4*k] - x[4*k-1]^2)^2 + (1 - x[4*k-1])^2
         + 10 * (x[4*k-2] + x[4*k] - 2)^2 + 0.1 * (x[4*k-2] - x[4*k])^2)
  + sum {i in 1..N} (multiplier[i] * depth[i] + (if term = 2 then depth[i]^3 else if term = 3 then depth[i]^(7/3)));
