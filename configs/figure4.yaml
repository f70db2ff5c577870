# The paper's Figure 4: how Algorithm 1 converges under strong interference.
count: 100
init: random
figure: convergence
grid:
  size: 3x4x4
  alpha: 1
  kappa: 0
  snr_db: [-5, 0, 5, 10, 15, 20, 25, 30, 35, 40]
solvers:
  Algorithm 1: reconfigurable
