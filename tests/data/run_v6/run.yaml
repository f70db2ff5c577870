format_version: 6
versions: {torchia: 0.2.0, torch: 2.13.0+cpu, numba: 0.68.1, numpy: 2.4.6, python: 3.11.7}
device: cpu
pretrained: general
inputs: []
count: 3
batch_axes: null
noise_dbm: null
plot: {}
coherence_times: [100.0, 200.0, 500.0, 1000.0, 2000.0, 5000.0, 10000.0, 20000.0, 50000.0,
  100000.0]
symbols_per_number: 0.5
config:
  solvers:
    min_power: {solver: min_power}
  grid:
    size: [3x4x1]
    kappa: [0.0]
    alpha: [1.0]
    estimation_error: [0.0]
    snr_db: [20.0]
    min_rate: [1.0, 2.0]
  channels: null
  count: 3
  serving: [0, 0, 0]
  weights: null
  init: svd
  precision: complex128
  history: false
  seed: 0
  figure: rate
  chunk_size: 4096
  output: null
  per_antenna: false
  metrics: [total_power, feasible]
  uplink: true
  circuit_power: 10.0
