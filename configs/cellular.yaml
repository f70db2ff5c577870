# User rates in 7 cells, as the sites get more antennas.
count: 200
figure: user_rates
channels: {model: cellular, users_per_cell: 4, wrap_around: true}
grid:
  tx_antennas: [4, 16]
solvers:
  SumRatePrecoder: sum_rate
  WMMSE: wmmse
  WMMSE, 5 iterations: {solver: wmmse, max_iterations: 5}
