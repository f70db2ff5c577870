# Unfolded WMMSE: torchia fit --config unfold_wmmse
# It made the weights behind WMMSEPrecoder.unfolded(pretrained="rayleigh").
model:
  solver: wmmse
  layers: 10
  learning_rate: 0.004
data:
  users: 3
  rx_antennas: 4
  tx_antennas: 4
  alpha: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0.3, 0.03]  # repeats are drawn more often
  snr_db: [8, 30]
  batch_size: 64
  steps_per_epoch: 100
trainer:
  max_epochs: 12
  default_root_dir: runs/unfold_wmmse
