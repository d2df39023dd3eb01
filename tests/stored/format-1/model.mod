# The least value is 1/4, with v[2,3] on its upper bound.
var v {1..2, 1..3} >= 0, <= 1;
var c := 2;
minimize f: (c - 2)^2 + sum {i in 1..2, j in 1..3} (v[i,j] - i * j / 4)^2;
