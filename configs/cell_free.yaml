# 100 access points that share one budget, as they serve more users.
count: 100
channels: {model: cell_free, pooled: true}
grid:
  users: [10, 20, 40]
solvers:
  SumRatePrecoder: {solver: sum_rate, starts: 1}
  WMMSE, 5 iterations: {solver: wmmse, max_iterations: 5}
