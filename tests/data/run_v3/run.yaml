format_version: 3
versions: {torchia: 0.2.0, torch: 2.13.0+cpu, numba: 0.68.1, numpy: 2.4.6, python: 3.11.7}
device: cpu
pretrained: general
inputs: [9d63b2098ded93e027a80ba45f64a585bb6998cefd6bcc36dd1ae0e3951df69e]
count: 6
batch_axes: {drop: 3, freq: 2}
noise_dbm: -90.0
config:
  solvers:
    wmmse: {solver: wmmse}
  grid:
    alpha: [1.0]
    estimation_error: [0.0]
    snr_db: [110.0, 120.0]
  channels: {file: drops.npy, layout: drop freq rx tx nr nt}
  count: null
  serving: null
  weights: null
  init: svd
  precision: complex64
  history: false
  seed: 0
  figure: rate
  chunk_size: 4096
  output: null
  per_antenna: false
  metrics: [sum_rate]
