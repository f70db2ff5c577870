# Unfolded Algorithm 1 for all kinds of pairs: torchia fit --config general
# It made the weights behind ReconfigurablePrecoder.unfolded(pretrained=True), going on from those of
# unfold.yaml. Left out, to test it on: lines of sight.
model:
  solver: reconfigurable
  layers: 10
  options: {pretrained: rayleigh, design: general}
  loss: log_sum_rate
  learning_rate: 0.004
data:
  batch_size: 64
  steps_per_epoch: 2000
  validation_size: 128
  mixture:
    three_pairs:
      model: iid
      share: 10
      rx_antennas: 4
      tx_antennas: 4
      alpha: [1, 1, 1, 1, 1, 1, 0.5, 0.3, 0.3, 0.1, 0.03, 0.01]  # repeats are drawn more often
      extra_db: [-10, 45]
    iid_pairs:
      model: iid
      share: 3
      cells: [3, 2, 3, 4]
      rx_antennas: [2, 2, 3, 4]
      tx_antennas: [2, 2, 3, 8]
      alpha: [1, 1, 1, 1, 0.3, 0.01]
      extra_db: [-10, 55]
    crowded_pairs:
      {model: iid, share: 2, cells: [5, 4, 6], rx_antennas: 4, tx_antennas: 4, extra_db: [-10, 50]}
    large_pairs:
      {model: iid, share: 1, rx_antennas: [8, 8, 6], tx_antennas: [8, 8, 6], extra_db: [-10, 50]}
    wide_pairs:
      {model: iid, share: 4, cells: [4, 4, 3], rx_antennas: 2, tx_antennas: [6, 6, 4], extra_db: [-10, 50]}
    path_loss:
      model: d2d
      share: 4
      pairs: [5, 3, 8]
      rx_antennas: [2, 4, 2, 4, 1]
      tx_antennas: [2, 4]
      side: [500, 150, 1000]
      extra_db: [-90, 5]
    many_pairs:
      {model: d2d, share: 2, pairs: [16, 24], rx_antennas: 2, tx_antennas: [4, 2], extra_db: [-70, 5]}
    cells:
      model: cellular
      share: 2
      cells: [7, 3]
      users_per_cell: 1
      rx_antennas: [4, 2]
      tx_antennas: 4
      extra_db: [-55, 15]
trainer:
  max_epochs: 5
  accumulate_grad_batches: 4  # a batch is of one family, and a step should suit several
  default_root_dir: runs/general
