# Unfolded WMMSE for GCN-WMMSE's three i.i.d. cells alone: torchia fit --config gcn_wmmse
model:
  solver: wmmse
  layers: 7
  options: {design: general}
  loss: log_sum_rate
  learning_rate: 0.01
  weight_decay: 0.1
  clipped_share: 0
data:
  model: gcn_wmmse
  batch_size: 32
  steps_per_epoch: 500
  validation_size: 256
trainer:
  max_epochs: 4
  default_root_dir: runs/gcn_wmmse
