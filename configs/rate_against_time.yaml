# What each solver's sum rate costs, at 30 dB under strong and moderate interference.
count: 4096
figure: time
grid:
  size: 3x4x4
  alpha: [0.3, 1]
  snr_db: 30
solvers:
  SumRatePrecoder: sum_rate
  1 start, 30 iterations: {solver: sum_rate, starts: 1, max_iterations: 30}
  WMMSE, 1000 iterations: {solver: wmmse, tolerance: 0}
  WMMSE, 100 iterations: {solver: wmmse, max_iterations: 100}
  Algorithm 1: reconfigurable
  Max-SINR: max_sinr
  Unfolded (torch path): unfolded
