format_version: 1
versions: {torchia: 0.1.0, torch: 2.13.0+cpu, numba: 0.68.1, numpy: 2.4.6, python: 3.11.7}
device: cpu
inputs: []
count: 5
config:
  solvers:
    wmmse: {solver: wmmse, max_iterations: 6}
  grid:
    size: [2x2x2]
    kappa: [0.0]
    alpha: [1.0]
    estimation_error: [0.0]
    snr_db: [0.0, 10.0]
  channels: null
  count: 5
  serving: null
  weights: null
  init: svd
  precision: complex64
  history: true
  seed: 0
  figure: rate
  chunk_size: 3
  output: null
