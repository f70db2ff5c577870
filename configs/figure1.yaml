# The paper's Figure 1: strong interference, under Rayleigh and Ricean fading.
# Every iterative solver has the paper's 1000 iterations and tolerance of 1e-4 by default.
count: 100
init: random
grid:
  size: 3x4x4
  alpha: 1
  kappa: [0, 10]
  snr_db: [-5, 0, 5, 10, 15, 20, 25, 30, 35, 40]
solvers:
  Algorithm 1: reconfigurable
  Max-SINR: {solver: max_sinr, streams: 2}
  Subspace IA: subspace_ia
