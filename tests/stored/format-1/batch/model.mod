param y {1..3};
var slope >= 0;
minimize f: sum {i in 1..3} (slope * i - y[i])^2;
