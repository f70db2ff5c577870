# The unfolded Algorithm 1, trained from pilots: torchia fit --config over_the_air
# It made the weights behind OverTheAirPrecoder("unfolded"). Left out, to test it on: lines of sight,
# other pilot lengths, drift and imperfect reciprocity.
model:
  solver: reconfigurable
  layers: 5
  over_the_air: {pilots: 16}
  loss: log_sum_rate
  learning_rate: 0.006
data:
  batch_size: 64
  steps_per_epoch: 1600
  validation_size: 128
  mixture:
    three_pairs:
      model: iid
      share: 6
      rx_antennas: 4
      tx_antennas: 4
      alpha: [1, 1, 1, 1, 0.5, 0.3, 0.1, 0.03]  # repeats are drawn more often
      extra_db: [0, 40]
    iid_pairs:
      model: iid
      share: 3
      cells: [4, 2, 3, 6]
      rx_antennas: [2, 1, 3, 4]
      tx_antennas: [4, 2, 8]
      alpha: [1, 1, 0.3, 0.01]
      extra_db: [-10, 45]
    path_loss:
      model: d2d
      share: 2
      pairs: [5, 3, 8]
      rx_antennas: [2, 4, 1]
      tx_antennas: [2, 4]
      side: [500, 150, 1000]
      extra_db: [-80, 5]
    cells:
      {model: cellular, users_per_cell: 1, cells: [7, 3], rx_antennas: [2, 4], tx_antennas: 4, extra_db: [-40, 10]}
trainer:
  max_epochs: 4
  accumulate_grad_batches: 4  # a batch is of one family, and a step should suit several
  default_root_dir: runs/over_the_air
