# Unfolded WMMSE for GNN4Com's 20 single-antenna pairs alone: torchia fit --config gnn4com
model:
  solver: wmmse
  layers: 4
  options: {design: general}
  loss: log_sum_rate
  learning_rate: 0.01
data:
  model: gnn4com
  batch_size: 64
  steps_per_epoch: 500
  validation_size: 2000
trainer:
  max_epochs: 4
  default_root_dir: runs/gnn4com
