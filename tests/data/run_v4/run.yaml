format_version: 4
versions: {torchia: 0.2.0, torch: 2.13.0+cpu, numba: 0.68.1, numpy: 2.4.6, python: 3.11.7}
device: cpu
pretrained: general
inputs: []
count: 3
batch_axes: null
noise_dbm: null
plot: {}
config:
  solvers:
    told: {solver: zero_forcing, regularized: true}
    centre: {solver: zero_forcing, regularized: true, told_error: false, told_blocks: false}
  grid:
    pilot_power_dbm: [0.0, 10.0]
    pilots: [2]
    subcarriers_per_block: [2]
  channels: {model: cellular, cells: 3, users_per_cell: 2, tx_antennas: 3, subcarriers: 5}
  count: 3
  serving: null
  weights: null
  init: svd
  precision: complex128
  history: false
  seed: 0
  figure: rate
  chunk_size: 4096
  output: null
  per_antenna: false
  metrics: [sum_rate]
