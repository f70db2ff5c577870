# Each solver's share of the best sum rate, over interference and SNR.
count: 200
figure: regime_map
grid:
  size: 3x4x4
  alpha: [0.01, 0.1, 0.3, 1]
  snr_db: [0, 10, 20, 30, 40]
solvers:
  SumRatePrecoder: sum_rate
  Algorithm 1: reconfigurable
  WMMSE, 1000 iterations: {solver: wmmse, tolerance: 0}
  Max-SINR, 2 streams: {solver: max_sinr, streams: 2}
  Subspace IA: subspace_ia
  Unfolded, 10 layers: unfolded
