# The unfolded reconfigurable precoder: torchia fit --config unfold
# It made the weights behind ReconfigurablePrecoder.unfolded(pretrained="rayleigh").
model:
  solver: reconfigurable
  layers: 10
  learning_rate: 0.006
data:
  users: 3
  rx_antennas: 4
  tx_antennas: 4
  alpha: [1, 1, 1, 1, 1, 1, 0.5, 0.3, 0.1, 0.03, 0.01, 0.01]  # repeats are drawn more often
  snr_db: [-5, 40]
  batch_size: 48
  steps_per_epoch: 100
trainer:
  max_epochs: 14
  default_root_dir: runs/unfold
