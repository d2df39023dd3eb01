# The spot of spot.mod for photon counts, by their Poisson likelihood: one instance per spot, batched over z.
param S integer;
param z {0..S-1, 0..S-1};
param low  := min {i in 0..S-1, j in 0..S-1} z[i,j];
param high := max {i in 0..S-1, j in 0..S-1} z[i,j];

var height     >= 0,           := high - low;
var column     >= 0, <= S - 1, := (S - 1) / 2;
var row        >= 0, <= S - 1, := (S - 1) / 2;
var width      >= 0.3, <= S,   := 1;
var background >= 1e-6,        := max(low, 1);
var mean {i in 0..S-1, j in 0..S-1} = height * exp(-((j - column)^2 + (i - row)^2) / (2 * width^2)) + background;

minimize surprise: sum {i in 0..S-1, j in 0..S-1} (mean[i,j] - z[i,j] * log(mean[i,j]));
