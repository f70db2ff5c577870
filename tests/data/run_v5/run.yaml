format_version: 5
versions: {torchia: 0.2.0, torch: 2.13.0+cpu, numba: 0.68.1, numpy: 2.4.6, python: 3.11.7}
device: cpu
pretrained: general
inputs: []
count: 3
batch_axes: null
noise_dbm: null
plot: {}
coherence_times: [100.0, 1000.0]
symbols_per_number: 0.5
config:
  solvers:
    air:
      solver: reconfigurable
      over_the_air: {pilots: 8, rounds: 3}
  grid:
    size: [3x2x2]
    kappa: [0.0]
    alpha: [1.0]
    estimation_error: [0.0]
    snr_db: [20.0]
  channels: null
  count: 3
  serving: null
  weights: null
  init: svd
  precision: complex128
  history: true
  seed: 0
  figure: net_rate
  chunk_size: 4096
  output: null
  per_antenna: false
  metrics: [sum_rate]
