# The least total power, in milliwatts, that gives every user of 3 cells a rate. It ends where
# interference or the budgets forbid that rate; such a network spends what comes closest.
count: 200
channels: {model: cellular, cells: 3, users_per_cell: 3, tx_antennas: 12}
grid:
  min_rate: [0.5, 1, 2, 3, 4, 5, 6, 7, 8]
metrics: [total_power, feasible]
solvers:
  MinPowerPrecoder: min_power
  RZF at full power: {solver: zero_forcing, regularized: true}
plot:
  title: 3 cells of 3 users, 12 antennas; power in mW
