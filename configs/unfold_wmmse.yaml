# Unfolded WMMSE: torchia fit --config unfold_wmmse
# It made the weights behind WMMSEPrecoder.unfolded(pretrained=True).
model:
  solver: wmmse
  layers: 10
  learning_rate: 0.004
data:
  users: 3
  rx_antennas: 4
  tx_antennas: 4
  alpha: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0.5, 0.3, 0.1, 0.01]  # repeats are drawn more often
  snr_db: [0, 30]
  batch_size: 48
  steps_per_epoch: 100
trainer:
  max_epochs: 11
  default_root_dir: runs/unfold_wmmse
