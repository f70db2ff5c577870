format_version: 2
versions: {torchia: 0.2.0, torch: 2.13.0+cpu, numba: 0.68.1, numpy: 2.4.6, python: 3.11.7}
device: cpu
pretrained: general
inputs: []
count: 4
config:
  solvers:
    max_min: {solver: max_min}
    maximum_ratio: {solver: maximum_ratio}
  grid:
    estimation_error: [0.0]
  channels: {model: cell_free, access_points: 5, users: 3, tx_antennas: 2, side: 300.0,
    cluster_size: 2}
  count: 4
  serving: null
  weights: null
  init: svd
  precision: complex64
  history: true
  seed: 0
  figure: rate
  chunk_size: 4096
  output: null
  per_antenna: true
  metrics: [sum_rate, worst_rate, fifth_percentile, jain_index]
