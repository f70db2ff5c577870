# The paper's Figure 2: weak interference, under Rayleigh fading.
count: 100
init: random
grid:
  size: 3x4x4
  alpha: 0.01
  kappa: 0
  snr_db: [-5, 0, 5, 10, 15, 20, 25, 30, 35, 40]
solvers:
  Algorithm 1: reconfigurable
  Max-SINR: {solver: max_sinr, streams: 2}
  Subspace IA: subspace_ia
  Algorithm 2: {solver: reconfigurable, myopic: true}
  Genie-aided Max-SINR: {solver: max_sinr, streams: 4, check_feasibility: false}
