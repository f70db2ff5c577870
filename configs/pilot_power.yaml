# Rate against pilot power in 7 cells that reuse 4 pilots, scored on the true channels.
# A solver that is not told the error takes the estimate for the channel.
count: 100
channels: {model: cellular, users_per_cell: 4, tx_antennas: 16, wrap_around: true}
grid:
  pilot_power_dbm: [-20, -10, 0, 10, 20, 30]
  pilots: 4
solvers:
  SumRatePrecoder: sum_rate
  SumRatePrecoder, not told: {solver: sum_rate, told_error: false}
  WMMSE: wmmse
  WMMSE, not told: {solver: wmmse, told_error: false}
  RZF: {solver: zero_forcing, regularized: true}
plot:
  size: 3.5
  title: 7 cells of 4 users, 16 antennas, 4 pilots
