# Rate against the number of subcarriers that share their precoders, in 3 cells.
# A solver that is not told of the blocks designs on each block's centre subcarrier.
count: 32
channels:
  model: cellular
  cells: 3
  users_per_cell: 4
  tx_antennas: 8
  subcarriers: 48
  subcarrier_spacing: 30e3
  delay_spread: 300e-9
grid:
  subcarriers_per_block: [1, 2, 4, 8, 12, 24, 48]
solvers:
  SumRatePrecoder: sum_rate
  SumRatePrecoder, centre: {solver: sum_rate, told_blocks: false}
  WMMSE: wmmse
  RZF: {solver: zero_forcing, regularized: true}
plot:
  size: 3.5
  title: 3 cells of 4 users, 300 ns delay spread
